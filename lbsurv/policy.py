"""The statistical thresholds: when lbsurv warns, which method it picks, and how it weighs models.

Each is a judgement, and changing one changes what users are told. docs/evidence.md has the studies
behind them. Numerical tolerances and caps on work stay beside the code that uses them.
"""

# --- Tests, and the checks of a report ---

# A check fails, and a fixed sigma counts as rejected, at this significance level.
CHECK_LEVEL = 0.05
# A report's check of the sample's size asks for this many events for each parameter.
EVENTS_PER_PARAMETER = 5
# With a greater share of the rows dropped, or lost to gaps in covariates, the user is told.
MANY_DROPPED = 0.1
# A chi-square statistic that is too large by less than this share gets no Bartlett correction.
LEAST_BARTLETT_SHARE = 0.1

# --- Other maxima of the likelihood, by their gap in log-likelihood ---

# A run of one of statsmodels' optimisers has reached a maximum if it ends this close below it. That
# is a twentieth of a standard error away.
CONVERGED_GAP = 1e-3
# A maximum this close lies within a 95% profile interval and may win in a resample. So refits start
# from it too, and the delta method is not trusted.
RIVAL_GAP = 2.0
# A maximum this close is plausible, so a prediction warns if the two disagree.
PLAUSIBLE_GAP = 3.0
# A profile follows maxima this close, since they may overtake the best as it moves away.
PROFILE_GAP = 4.0
# Two maxima disagree if a probability differs by this much,
PROBABILITIES_APART = 0.1
# or if a time or a rate differs by this factor.
FACTOR_APART = 2.0

# --- Small samples ---

# A feature of the hazard, or a group's effect, is fragile if it rests on no more events than this.
FRAGILE_EVENTS = 2
# A log hazard is steep if its slope in log time is this many Weibull shapes.
STEEP_HAZARD = 10.0
# A part of a mixture with fewer failures than this may be chance.
SMALL_SUBPOPULATION = 5.5
# With no more failures than this, a summary says that uncorrected intervals may be too short.
FEW_FAILURES = 20
# With more failures than this the likelihood's own limits are nearly right, and get no small-sample
# correction.
MOST_FAILURES_CORRECTED = 50
# From this many coefficients on, a fit warns if it has too few events to predict well. A few
# coefficients are there to be estimated, and the summary says if the sample is small.
MANY_COEFFICIENTS = 8
# That warning asks for this many events for each coefficient.
EVENTS_PER_COEFFICIENT = 10
# With fewer clusters than this, a sandwich tends to be too small.
FEW_GROUPS = 30
# Repeated events of at least so many units get a sandwich by default.
FEWEST_UNITS_FOR_SANDWICH = 10
# With fewer clusters than this, a frailty's variance tends to be too small.
FEW_CLUSTERS = 10
# A frailty's variance rests on the family's shape unless a greater share of the subjects than this
# has another in its cluster.
FEW_IN_COMPANY = 0.2

# --- Which kind of interval is used ---

# With errors below this on their link scales, a family's parameters have good Wald intervals.
LOOSE_ERROR = 0.1
# With an error below this, a normal law for the log of a frailty's variance will do in predictions.
LOOSE_VARIANCE = 0.3
# The delta method is good to this half width on the working scale, which 15 events give, and of no
# use from twice that.
LINEAR_HALF_WIDTH = 0.5
# A profile or bootstrap interval warns if it is shorter than this share of the default one.
FAR_NARROWER = 0.7
# In the average of slopes the sandwich is noisy, so the observed information counts beside it as so
# many units.
UNITS_FOR_INFORMATION = 30.0
# An averaged interval holds at least this share of the family's own, and so always holds the
# estimate.
LEAST_SHARE_OF_INTERVAL = 0.5
# A slope hangs on where the search ends if moving that end moves it by this share of its standard
# error.
NOTABLE_DRIFT = 0.5

# --- A cured share ---

# Follow-up is taken to end when this many units are still observed,
LAST_UNITS = 10
# or this share of them, if that is fewer.
LAST_SHARE = 0.03
# A plateau has not been reached if the uncured make up this share of those then alive,
UNCURED_SHARE = 0.1
# and at least this share of all.
FEW_ALIVE = 0.02
# A smaller cured share than this counts as none.
NO_CURE = 0.005

# --- Tied times ---

# A time counts as tied if it has several of the events, and at least this share of them.
TIED_SHARE = 0.01
# With this share of the events tied, a fit without a proper maximum suggests that they were
# rounded.
HEAVY_TIES = 0.2
# Above this gain in log-likelihood, ties can change a ranking.
MATERIAL_GAIN_FROM_TIES = 3.0

# --- Shrinking ---

# The weight of the pseudo-failures under shrink=True, in events.
USUAL_SHRINKING = 8.0
# That weight has halved at this many real events.
SHRINKING_HALVED_AT = 400
# Shrinking has spoilt a fit that is this far below a log-logistic one in log-likelihood.
HARMFUL_SHRINKING = 10.0

# --- Averages of models ---

# A member's weight follows exp(-AIC / this). Akaike's weights have 2 here, which bets nearly
# everything on the best AIC.
AIC_SCALE = 10.0
# A doubt about members is a warning if they have this weight together,
MUCH_WEIGHT = 1 / 3
# and a note in the summary if they have this.
SOME_WEIGHT = 0.1
# A boundary harms no prediction, and is mentioned only if members of this weight share it.
NEARLY_ALL_WEIGHT = 0.8
# An average warns if a greater share of its members could not be fitted.
MOST_LEFT_OUT = 0.25
# Follow-up is cut short if a greater share of the units outlives the last failure.
MANY_OUTLIVE = 1 / 3
# An averaged hazard ratio covers the time until this share of the events has happened.
EFFECT_PERIOD_SHARE = 0.9

# --- Doubts about the input ---

# A user's family is warned of if a tail loses its accuracy before this probability. Real data,
# and the search's visits to poor fits, can reach that far.
LEAST_SAFE_TAIL = 1e-20
# A covariate of auto() gives the outcome away if its adjusted R squared is above this.
OUTCOME_GIVEN_AWAY = 0.9
# Temperatures that all lie above this, which in kelvin is -40 Celsius, may well be in kelvin.
LEAST_LIKELY_KELVIN = 233.0
# A new temperature that lies so many degrees outside the fitted ones may be in the other unit.
FAR_TEMPERATURE = 100.0
# A background hazard that explains a smaller share of the deaths is likely in another unit.
LEAST_EXPECTED_SHARE = 0.01
# A discount by more than e to this power over the data's span is likely in another unit.
MOST_DISCOUNT = 10.0
# Failure modes found at inspections warn if a fit lies more standard errors than this from the
# exact likelihood's maximum.
GREATEST_SHORTFALL = 0.5
