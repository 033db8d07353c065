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

# The paper has the plain observed information. For your own work, leave cov_type out.
models = {name: name for name in PRINTED}
ranking = lbsurv.compare("Surv(time, cens) ~ drug", hiv, models, cov_type="nonrobust")
print(ranking.summary(scale="log_time", families=list(PRINTED), title="Table 6"))
print("\nThe paper has:")
print(pd.DataFrame(PRINTED, ["-2 log L", "drug"]))
print("\nLBPM has no finite maximum here, and the printed 241.853 is wrong: see docs/papers.md.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
ranking.fits["lbpm"].plot_residuals("deviance", ax=left)
ranking.fits["lbpm"].envelope().plot(ax=right)
figure.savefig("hiv_figure_6.png", dpi=120)
print("Wrote hiv_figure_6.png")
