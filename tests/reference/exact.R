# Writes exact.json, on the data of survival.json. Run from this folder: Rscript exact.R
library(survival)
d <- as.data.frame(jsonlite::read_json("survival.json", simplifyVector = TRUE)$data)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 200)
describe <- function(fit) list(coef = coef(fit), se = sqrt(diag(fit$var)), loglik = fit$loglik[2],
                               tests = c(fit$wald.test, fit$score, 2 * diff(fit$loglik)))
right <- coxph(Surv(time, event) ~ x + z + arm + strata(site), d, ties = "exact", control = tight)
new <- data.frame(x = c(-1, 0.5), z = c(0, 1), arm = c("c", "a"), site = c(1, 2))
curves <- summary(survfit(right, new, conf.type = "log-log"), times = c(1, 3, 6, 10), extend = TRUE)
jsonlite::write_json(list(
  version = as.character(packageVersion("survival")),
  right = describe(right), curves = curves[c("surv", "std.err", "lower", "upper")],
  martingale = unname(residuals(right)),
  delayed = describe(coxph(Surv(entry, time, event) ~ x + z + arm + strata(site), d, ties = "exact", control = tight)),
  matched = describe(clogit(event ~ x + z + strata(family), d, control = tight))
), "exact.json", digits = 12, auto_unbox = TRUE)
