# Writes survival.json from R's survival package. Run from this folder: Rscript survival.R
library(survival)
set.seed(20)
n <- 90
d <- data.frame(x = round(rnorm(n), 2), z = rbinom(n, 1, 0.5), arm = sample(c("a", "b", "c"), n, TRUE),
                site = rep(1:2, length.out = n), family = rep(1:15, each = 6))
risk <- exp(0.6 * d$x - 0.5 * d$z) * rgamma(15, 1.2, 1.2)[d$family]
d$entry <- sample(0:2, n, TRUE, c(0.6, 0.2, 0.2))
d$time <- d$entry + pmin(ceiling(rexp(n, risk / 6)), 14)
d$event <- as.integer(runif(n) < 0.8 & d$time < 14)
d$cause <- d$event * sample(1:2, n, TRUE)
times <- c(1, 3, 6, 10)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 200, outer.max = 60)
outcomes <- c(right = "Surv(time, event)", delayed = "Surv(entry, time, event)")
f <- function(outcome, right) as.formula(paste(outcome, "~", right), env = globalenv())
at_times <- function(fit) summary(fit, times = times, extend = TRUE)

each_outcome <- function(outcome) {
  km <- lapply(c(plain = "plain", log = "log", "log-log" = "log-log"), function(kind) {
    fit <- survfit(f(outcome, "z"), d, conf.type = kind)
    c(at_times(fit)[c("surv", "std.err", "lower", "upper", "n.risk")], quartile = list(quantile(fit, 0.25)))
  })
  table <- summary(survfit(f(outcome, "z"), d), rmean = 9)$table
  nelson_aalen <- lapply(c(true = 1, rounded = 2), function(ctype) {
    at_times(survfit(f(outcome, "z"), d, ctype = ctype, stype = 2))[c("cumhaz", "std.chaz", "surv", "std.err")]
  })
  cox <- lapply(c(efron = "efron", breslow = "breslow"), function(ties) {
    fit <- coxph(f(outcome, "x + z + arm + strata(site)"), d, ties = ties, control = tight)
    new <- data.frame(x = c(-1, 0.5), z = c(0, 1), arm = c("c", "a"), site = c(1, 2))
    zph <- lapply(c(km = "km", rank = "rank", identity = "identity", log = "log"),
                  function(g) unname(cox.zph(fit, g, terms = FALSE)$table[, "chisq"]))
    frail <- coxph(f(outcome, "x + z + frailty(family, sparse = FALSE, eps = 1e-13)"), d, ties = ties, control = tight)
    list(coef = coef(fit), se = sqrt(diag(fit$var)), loglik = fit$loglik[2],
         tests = c(fit$wald.test, fit$score, 2 * diff(fit$loglik)),
         curves = at_times(survfit(fit, new, conf.type = "log-log"))[c("surv", "std.err", "lower", "upper")],
         martingale = unname(residuals(fit)), schoenfeld = unname(residuals(fit, "schoenfeld")),
         scaled = unname(residuals(fit, "scaledsch")), zph = zph,
         frailty = list(coef = coef(frail), se = sqrt(diag(frail$var)), variance = frail$history[[1]]$theta,
                        loglik = frail$history[[1]]$c.loglik))
  })
  # With exact ties, the score test of a factor is the log-rank test, and it allows delayed entry.
  score <- coxph(f(outcome, "arm + strata(site)"), d, ties = "exact", iter.max = 0)$score
  list(km = km, rmean = unname(table[, "rmean"]), rmean_se = unname(table[, "se(rmean)"]),
       nelson_aalen = nelson_aalen, cox = cox, logrank = score)
}

incidence <- at_times(survfit(Surv(time, factor(cause)) ~ z, d))
result <- c(lapply(outcomes, each_outcome), list(
  version = as.character(packageVersion("survival")), data = d, times = times,
  survdiff = lapply(c(0, 1, 0.5), function(rho) {
    fit <- survdiff(Surv(time, event) ~ arm + strata(site), d, rho = rho)
    list(rho = rho, chisq = fit$chisq, observed = rowSums(fit$obs), expected = rowSums(fit$exp))
  }),
  incidence = list(value = incidence$pstate[, 2:3], se = incidence$std.err[, 2:3])))
jsonlite::write_json(result, "survival.json", digits = 12, auto_unbox = TRUE, dataframe = "columns", na = "null")
