# Writes r_formulas_data.csv and r_formulas.csv: calls as R's users type them, with R's
# log-likelihoods. Run it in this folder. It needs survival and flexsurv.
library(survival)
library(flexsurv)
library(splines)
set.seed(33)
n <- 240
d <- data.frame(
  age = round(rnorm(n, 60, 9)), male = rbinom(n, 1, 0.5), ph = round(runif(n), 2),
  ph.ecog = sample(0:3, n, TRUE), wt.loss = round(rexp(n, 0.2) + 1, 1),
  arm = sample(c("a", "b", "c"), n, TRUE), class = sample(1:3, n, TRUE), inst = rep(1:40, 6),
  rate = round(runif(n, 0.001, 0.01), 4)
)
life <- exp(2 - 0.02 * (d$age - 60) - 0.2 * d$ph.ecog) * rweibull(n, 1.2 + 0.5 * d$male)
limit <- rexp(n, 0.04)
d$fu.time <- signif(pmin(life, limit), 5)
d$status <- ifelse(life <= limit, sample(1:2, n, TRUE), 0)
d$dead <- as.integer(d$status > 0)
d$cause <- c(NA, "seal", "wear")[d$status + 1]
d$code <- sample(0:3, n, TRUE)
d$until <- ifelse(d$code == 3, d$fu.time + 2, NA)
d$y <- round(pmax(0, 0.1 * (d$age - 55) + rnorm(n)), 3)
d$days <- round(d$fu.time * 100) + 1
write.csv(d, "r_formulas_data.csv", row.names = FALSE, na = "")

on_terms <- function(terms, arguments = "dist='weibull'", by = "survreg") {
  data.frame(by, formula = paste("Surv(fu.time, dead) ~", terms), arguments)
}
on_response <- function(response, arguments = "dist='weibull'") {
  data.frame(by = "survreg", formula = paste(response, "~ age"), arguments)
}
calls <- rbind(
  on_response(c(
    "Surv(fu.time, status == 1 & male)", "Surv(fu.time, status == 2 | male)",
    "Surv(fu.time, status == 1 & !male | status == 2 & age > 60)", "Surv(fu.time, !status == 0)",
    "Surv(fu.time, status %in% c(1, 2))", "Surv(fu.time, cause %in% 'seal')",
    "Surv(fu.time, !(cause %in% c('seal', 'wear')))", "Surv(fu.time, !is.na(cause))",
    "Surv(pmin(fu.time, 9), dead & fu.time <= 9)", "Surv(time = fu.time / 12, event = dead == TRUE)",
    "Surv(fu.time, until, code, type = 'interval')", "survival::Surv(fu.time, dead)"
  )),
  on_terms(c(
    "factor(ph.ecog)", "as.factor(class) * male", "factor(ph.ecog, levels = c(3, 2, 1, 0))",
    "factor(male, levels = c(0, 1), labels = c('F', 'M'))", "age + I(age^2)", "I(2^ph.ecog)",
    "I(wt.loss^-0.5)", "log(wt.loss) + ph + offset(log(wt.loss) / 4)", "log(wt.loss, base = 2)",
    "I(ph.ecog %in% 1:2)", "I(age * ph.ecog %in% c(0, 3))", "(age > 60) * arm", "(arm != 'a')",
    "I(age > 60 & male)", "ifelse(age < 65, 'young', 'old')", "ifelse(age > 75, NA, age)",
    "I(age %% 2) + I(age %/% 10)", "as.numeric(arm == 'b')", "cut(age, c(-Inf, 55, 65, Inf))",
    "cut(age, breaks = c(0, 60, 100), right = FALSE)", "poly(age, 2, raw = T)", "ns(age, df = 3)",
    "splines::ns(wt.loss, 1)", "ns(age, knots = c(55, 62), Boundary.knots = c(45, 75))",
    "age + ns(age, 3):male", "ns(age, 3) - 1", "ns(age, 1):male", "I((age > 60) + (male == 1) + (ph > 0.5))",
    "I((age > 60) - (male == 1))", "I(-(age > 60) * age)", "I(2 * age %/% 10)", "I(male * age %% 10)",
    "I(-age %% 7 + age^2 %% 5 %% 3)", "I(age %% (class %% 2 + 2))", "I(age %/% 10 %in% c(5, 7))",
    "factor(class, 3:1, c('x', 'y', 'z'))", "I(as.integer(wt.loss / 2L))", 
    "0 + cut(age, c(0, 55, 65, 100), labels = FALSE)", "strata(male) + strata(age > 60)",
    "relevel(factor(class), ref = '2')", "bs(wt.loss, df = 4)", "arm + age %in% arm", "relevel(factor(arm), ref = 'b')",
    "interaction(male, arm)", "ordered(ph.ecog)", "age + strata(class)", "strata(male, arm) + age",
    "age + cluster(inst)", "cluster(inst) + age + strata(male)"
  )),
  on_terms("age", c(
    "dist='loggaussian'", "dist='loglogistic', robust=TRUE", "dist='weibull', scale=0.7",
    "scale=0.5", "dist='weibull', scale=0", "dist='rayleigh'"
  )),
  on_terms("age", sprintf("dist='%s'", c(
    "exp", "llogis", "lnorm", "weibullPH", "gompertz", "gamma", "gengamma"
  )), "flexsurvreg"),
  on_terms("age + shape(male)", sprintf("dist='%s'", c("weibull", "llogis", "gamma")), "flexsurvreg"),
  on_terms("age + shape(male) + shape(ph.ecog)", "dist='weibull'", "flexsurvreg"),
  on_terms("sdlog(factor(class))", "dist='lnorm'", "flexsurvreg"),
  on_terms("age + sigma(male) + Q(male)", "dist='gengamma'", "flexsurvreg"),
  on_terms("age + shape(male)", "dist='weibullPH'", "flexsurvreg"),
  on_terms("age", c("k=1, scale='odds'", "knots=c(1, 2)", "k=2, scale='normal'"), "flexsurvspline"),
  on_terms("male + gamma1(male)", "k=1", "flexsurvspline"),
  on_response("Surv(y, y > 0, type = 'left')", "dist='gaussian'"),
  on_response("Surv(days, dead)", sprintf("dist='%s'", c("gaussian", "logistic", "extreme")))
)
for (i in seq_len(nrow(calls))) {
  # With numerical gradients, as for the gammas, flexsurv stops a little short of the maximum.
  exact <- ", method = 'Nelder-Mead', control = list(reltol = 1e-15, maxit = 20000)"
  control <- if (grepl("gamma", calls$arguments[i])) exact else ""
  fit <- eval(parse(text = sprintf(
    "%s(%s, data = d, %s%s)", calls$by[i], calls$formula[i], calls$arguments[i], control
  )))
  calls$llf[i] <- signif(tail(fit$loglik, 1), 10)
  calls$age[i] <- signif(coef(fit)["age"], 8)
  calls$age_se[i] <- signif(sqrt(diag(vcov(fit)))["age"], 8)
}
write.csv(calls, "r_formulas.csv", row.names = FALSE, na = "")
