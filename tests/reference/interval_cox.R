# Writes interval_cox.json and visits.csv. Run from this folder: Rscript interval_cox.R
library(icenReg)
library(timereg)
set.seed(1)
n <- 150
visits <- data.frame(x = round(rnorm(n), 2), z = rbinom(n, 1, 0.4))
lifetime <- rweibull(n, 1.4, 3 * exp((0.6 * visits$z - 0.5 * visits$x) / 1.4))
looks <- t(apply(matrix(runif(4 * n, 0.3, 1.8), n), 1, cumsum))
place <- rowSums(looks < lifetime) + 1
visits$left <- round(cbind(0, looks)[cbind(1:n, place)], 3)
visits$right <- round(cbind(looks, Inf)[cbind(1:n, place)], 3)
write.csv(visits, "visits.csv", row.names = FALSE)
fit <- ic_sp(cbind(left, right) ~ x + z, visits, bs_samples = 1000, controls = makeCtrls_icsp(maxIter = 1e5))
times <- c(1, 2, 3.5)
cox <- list(
  estimate = unname(coef(fit)), log_likelihood = fit$llk, bootstrap_sd = unname(sqrt(diag(vcov(fit)))), times = times,
  survival = 1 - getFitEsts(fit, data.frame(x = 1, z = 1), q = times)
)

melanoma <- read.csv("../../interface/data/melanoma.csv")
melanoma$years <- melanoma$days / 365.25 + seq_len(nrow(melanoma)) * 1e-6  # timereg would break ties at random
# timereg takes the risk set as constant between deaths and censorings, so here entries are at times of death.
earlier <- sapply(melanoma$years, function(t) max(0, melanoma$years[melanoma$years < t / 2 & melanoma$died == 1]))
melanoma$entry <- ifelse(melanoma$age %% 3 == 0, earlier, 0)
additive <- lapply(c("Surv(years, died) ~ const(male) + const(age) + thickness + ulcer",
                     "Surv(entry, years, died) ~ const(thickness) + const(ulcer)"), function(formula) {
  fit <- aalen(as.formula(formula), melanoma, max.time = 10, robust = 0, n.sim = 0)
  rows <- sapply(c(2, 5, 8), function(t) max(which(fit$cum[, 1] <= t)))
  list(formula = formula, estimate = c(fit$gamma), sd = sqrt(unname(diag(fit$var.gamma))), times = fit$cum[rows, 1],
       cumulative = t(fit$cum[rows, -1, drop = FALSE]), variance = t(fit$var.cum[rows, -1, drop = FALSE]))
})
versions <- sapply(c("icenReg", "timereg"), function(name) as.character(packageVersion(name)), simplify = FALSE)
jsonlite::write_json(list(versions = versions, cox = cox, additive = additive), "interval_cox.json",
                     digits = 12, auto_unbox = TRUE, pretty = TRUE)
