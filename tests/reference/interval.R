# Writes interval.json. Run from this folder: Rscript interval.R
library(survival)
library(npsurv)
cosmesis <- read.csv("../../interface/data/breast_cosmesis.csv")
melanoma <- read.csv("../../interface/data/melanoma.csv")
melanoma$years <- melanoma$days / 365.25

regression <- function(formula, data, distribution, newdata) {
  fit <- survreg(formula, data, dist = distribution, control = survreg.control(rel.tolerance = 1e-13))
  quartile <- predict(fit, newdata, type = "quantile", p = 0.25, se.fit = TRUE)
  list(
    estimate = unname(c(coef(fit), if (distribution != "exponential") log(fit$scale))),
    sd = unname(sqrt(diag(vcov(fit)))), log_likelihood = fit$loglik[2],
    quartile = unname(quartile$fit), quartile_sd = unname(quartile$se.fit)
  )
}
aft <- sapply(c("weibull", "exponential", "lognormal", "loglogistic"), function(distribution) list(
  cosmesis = regression(
    Surv(ifelse(left == 0, NA, left), ifelse(is.finite(right), right, NA), type = "interval2") ~ treatment,
    cosmesis, distribution, data.frame(treatment = c("radio_chemo", "radiotherapy"))
  ),
  melanoma = regression(
    Surv(years, died) ~ thickness + ulcer, melanoma, distribution, data.frame(thickness = c(1, 4), ulcer = 0:1)
  )
), simplify = FALSE)

turnbull <- lapply(split(cosmesis, cosmesis$treatment), function(arm) {
  fit <- npsurv(cbind(arm$left, arm$right), tol = 1e-12, verb = 0)
  list(left = fit$f$left, right = pmin(fit$f$right, 1e300), mass = fit$f$p, log_likelihood = fit$ll)
})
jsonlite::write_json(list(aft = aft, turnbull = turnbull), "interval.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
