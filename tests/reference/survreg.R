# Writes survreg_data.csv and survreg.json. Run it in this folder.
library(survival)
set.seed(20)
n <- 120
d <- data.frame(x = round(rnorm(n), 3), g = sample(c("a", "b", "c"), n, TRUE),
                z = round(rnorm(n, sd = 0.3), 3), w = sample(1:4, n, TRUE), id = rep(1:40, 3))
life <- exp(2 + 0.5 * d$x + 0.4 * (d$g == "b") + d$z) * rweibull(n, 1.4)
limit <- rexp(n, 0.04)
d$time <- signif(pmin(life, limit), 6)
d$cens <- as.integer(life <= limit)
step <- runif(n, 2, 5)
d$lower <- signif(floor(life / step) * step, 6)
d$upper <- signif(d$lower + step, 6)
d$lower[d$lower == 0] <- NA
d$upper[d$upper > 20] <- NA
d$lower[1:15] <- d$upper[1:15] <- signif(life[1:15], 6)
d$detected <- as.integer(life > 3)
d$level <- signif(pmax(life, 3), 6)
write.csv(d, "survreg_data.csv", row.names = FALSE, na = "")

control <- survreg.control(rel.tolerance = 1e-13, maxiter = 100)
numbers <- function(x) paste0("[", paste(sprintf("%.15g", x), collapse = ", "), "]")
entry <- function(name, fit, ...) {
  fields <- list(llf = fit$loglik[2], coef = coef(fit), scale = fit$scale, se = sqrt(diag(vcov(fit))), ...)
  body <- paste(sprintf('"%s": %s', names(fields), sapply(fields, numbers)), collapse = ", ")
  sprintf('"%s": {%s}', name, body)
}
entries <- c()
for (dist in c("weibull", "lognormal", "loglogistic")) {
  fit <- function(formula) survreg(formula, d, dist = dist, control = control)
  fits <- list(
    right = fit(Surv(time, cens) ~ x + g),
    interval = fit(Surv(lower, upper, type = "interval2") ~ x + g),
    left = fit(Surv(level, detected, type = "left") ~ x + g),
    offset = fit(Surv(time, cens) ~ x + g + offset(z)),
    strata = fit(Surv(time, cens) ~ x + strata(g)),
    weights = survreg(Surv(time, cens) ~ x + g, d, weights = w, dist = dist, control = control),
    robust = survreg(Surv(time, cens) ~ x + g, d, robust = TRUE, dist = dist, control = control),
    cluster = survreg(Surv(time, cens) ~ x + g, d, cluster = id, dist = dist, control = control))
  for (name in names(fits)) entries <- c(entries, entry(paste(dist, name), fits[[name]]))
}
fit <- survreg(Surv(time, cens) ~ x + g, d, control = control)
quantiles <- predict(fit, d[1:3, ], type = "quantile", p = c(0.1, 0.5, 0.9), se.fit = TRUE)
entries <- c(entries, entry("diagnostics", fit, quantile = t(quantiles$fit), quantile_se = t(quantiles$se.fit),
  dfbetas = t(residuals(fit, "dfbetas")), ldcase = residuals(fit, "ldcase"), concordance = concordance(fit)$concordance))
writeLines(c("{", paste(entries, collapse = ",\n"), "}"), "survreg.json")
