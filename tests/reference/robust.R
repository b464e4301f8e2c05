# Writes robust.json, on the data of survival.json and on cgd. Run from this folder: Rscript robust.R
library(survival)
d <- as.data.frame(jsonlite::read_json("survival.json", simplifyVector = TRUE)$data)
d$w <- 0.3 + (seq_len(nrow(d)) * 7) %% 11 / 4
d$row <- seq_len(nrow(d))
times <- c(1, 3, 6, 10)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 200)
at_times <- function(fit) summary(fit, times = times, extend = TRUE)
new <- data.frame(x = c(-1, 0.5), z = c(0, 1), site = c(1, 2))

# The infinitesimal jackknife of any statistic of the weights, by central differences in those of each cluster.
jackknife <- function(statistic, d) {
  moved <- function(cluster, by) statistic(transform(d, w = w * ifelse(unit == cluster, 1 + by, 1)))
  slopes <- sapply(unique(d$unit), function(cluster) (moved(cluster, 1e-5) - moved(cluster, -1e-5)) / 2e-5)
  list(value = statistic(d), se = sqrt(rowSums(rbind(slopes)^2)))
}

design <- function(d) {
  km <- survfit(Surv(entry, time, event) ~ z, d, weights = w, cluster = unit, id = row, conf.type = "log-log")
  curves <- function(d, ...) survfit(Surv(entry, time, event) ~ z, d, weights = w, id = row, se.fit = FALSE, ...)
  contrasts <- jackknife(function(d) {
    fit <- curves(d)
    s <- matrix(at_times(fit)$surv, ncol = 2)
    area <- sapply(1:2, function(g) sum(summary(fit[g], times = 0:8, extend = TRUE)$surv))
    c(s[, 2] - s[, 1], area, area[2] - area[1])
  }, d)
  cox <- lapply(c(efron = "efron", breslow = "breslow"), function(ties) {
    fit <- coxph(Surv(entry, time, event) ~ x + z + strata(site), d, weights = w, cluster = unit, ties = ties,
                 control = tight, model = TRUE)
    whole <- jackknife(function(d) {
      fit <- coxph(Surv(entry, time, event) ~ x + z + strata(site), d, weights = w, ties = ties, control = tight,
                   robust = FALSE, model = TRUE)
      at_times(survfit(fit, new, se.fit = FALSE))$surv
    }, d)
    list(coef = coef(fit), se = sqrt(diag(fit$var)), tests = c(fit$wald.test, fit$rscore),
         score = unname(residuals(fit, "score")), dfbeta = unname(residuals(fit, "dfbeta", weighted = FALSE)),
         curves = at_times(survfit(fit, new))[c("surv", "std.err")], jackknife = whole)
  })
  list(km = at_times(km)[c("surv", "std.err", "lower", "upper", "cumhaz", "std.chaz", "n.risk")],
       quartile = quantile(km, 0.25), contrasts = contrasts, cox = cox,
       rounded = jackknife(function(d) at_times(curves(d, ctype = 2))$cumhaz, d))
}

cgd <- read.csv("../../interface/data/cgd.csv")
recurrent <- summary(survfit(Surv(tstart, tstop, status) ~ treat, cgd, id = id), times = c(100, 200, 300))
jsonlite::write_json(list(
  version = as.character(packageVersion("survival")), w = d$w,
  weighted = design(transform(d, unit = row)), clustered = design(transform(d, unit = family, w = 1)),
  both = design(transform(d, unit = family)), recurrent = recurrent[c("cumhaz", "std.chaz")]
), "robust.json", digits = 10, auto_unbox = TRUE, na = "null")
