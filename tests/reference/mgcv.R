# Writes mgcv.csv: simulated rows, with mgcv's smooth and ridge effects. Run it in this folder.
library(mgcv)
set.seed(1)
n <- 400
d <- data.frame(x = round(runif(n, -1, 1), 3), g = factor(sample(letters[1:12], n, TRUE)))
life <- (rexp(n) / exp(0.8 * sin(3 * d$x) + rnorm(12, sd = 0.4)[d$g]))^(1 / 1.5)
end <- runif(n, 0, 3)
d$time <- signif(pmin(life, end), 5)
d$cens <- as.integer(life < end)
m <- gam(time ~ s(x, bs = "cr") + s(g, bs = "re"), family = cox.ph(), weights = cens, data = d,
         method = "REML")
terms <- predict(m, type = "terms")
edf <- summary(m)$edf
write.csv(cbind(d, smooth = round(terms[, 1], 4), ridge = round(terms[, 2], 4),
                smooth_edf = round(edf[1], 2), ridge_edf = round(edf[2], 2)),
          "mgcv.csv", row.names = FALSE, quote = FALSE)
