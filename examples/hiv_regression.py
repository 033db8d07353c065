"""Table 6 and Figure 6 of the BPM paper.

python examples/hiv_regression.py PATH

PATH is a CSV file of the HMO-HIV study (Hosmer and Lemeshow, 1999; AidsSurvival.df in the R
package Bolstad2), with the columns time, drug, and cens or censor.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import pandas as pd

import lbsurv

# The paper's -2 log L and drug coefficient.
PRINTED = {
    "lbpm": (241.853, -0.826),
    "lepm": (281.759, -0.851),
    "lpm": (298.915, -1.0),
    "lopcw": (286.660, -1.001),
    "lw": (292.875, -1.052),
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
hiv = pd.read_csv(parser.parse_args().path).rename(columns={"censor": "cens"})
warnings.simplefilter("ignore", lbsurv.FitWarning)  # the table has each status

fits, columns = {}, {}
for name, (deviance, drug) in PRINTED.items():
    # The paper has the plain observed information. For your own work, leave cov_type out.
    fits[name] = res = lbsurv.fit("Surv(time, cens) ~ drug", hiv, name, cov_type="nonrobust")
    column = {
        p: f"{res.params[p]:.3f} ({res.bse[p]:.3f})".replace("nan", "limit")
        for p in res.params.index
    }
    to_log_time = 2 * (res.llf - res.llf_log_time)
    criteria = {"-2 log L": -2 * res.llf, "AIC": res.aic, "BIC": res.bic, "AICc": res.aicc}
    column |= {f"p for {p}": f"{res.pvalues[p]:.4f}" for p in ("Intercept", "drug")}
    column |= {label: f"{value + to_log_time:.3f}" for label, value in criteria.items()}
    columns[name.upper()] = column | {
        "status": res.status,
        "printed -2 log L": deviance,
        "printed drug": drug,
    }
print("Table 6, on the log-time scale; standard errors in brackets, p-values two-sided")
print(pd.DataFrame(columns).fillna("").to_string())
print("\nLBPM has no finite maximum here, and the printed 241.853 is wrong: see docs/papers.md.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
fits["lbpm"].plot_residuals("deviance", ax=left)
fits["lbpm"].envelope().plot(ax=right)
figure.savefig("hiv_figure_6.png", dpi=120)
print("Wrote hiv_figure_6.png")
