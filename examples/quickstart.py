"""A beta power Muth regression on the GBSG2 breast cancer trial, beside lifelines' Weibull AFT."""

import lbsurv

trial = lbsurv.datasets.load("breast_cancer")
res = lbsurv.fit("Surv(time, cens) ~ drug", data=trial, family="bpm")
print(res.summary())

res.plot_diagnostics().savefig("diagnostics.png", dpi=120)

beside = res.compare_lifelines()
print(f"\n{beside}")
beside.plot().savefig("comparison.png", dpi=120)
print("\nWrote diagnostics.png and comparison.png")
