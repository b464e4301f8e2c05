# The values in tests/test_histories_in_r.py. Run from the top folder, with the packages survival and msm.
library(survival)
library(msm)
options(digits = 8)

cav <- read.csv("interface/data/cav.csv")
cav$s <- match(cav$state, c("well", "mild", "severe", "dead"))
allowed <- rbind(c(0, .1, 0, .05), c(.2, 0, .3, .05), c(0, .1, 0, .3), 0)
fit <- function(data, ...) {
  msm(s ~ years, subject = id, data = data, qmatrix = allowed, control = list(fnscale = 4000, reltol = 1e-12, maxit = 2000), ...)
}
plain <- fit(cav, deathexact = 4)
print(plain)
print(pmatrix.msm(plain, 5)[1, ])
print(fit(cav)$minus2loglik)
print(fit(cav, deathexact = 4, covariates = list("1-2" = ~donor_age))$minus2loglik)
hidden <- transform(cav, s = ifelse(seq_along(s) %% 5 == 0 & years > 0 & s < 4, 99, s))
print(fit(hidden, deathexact = 4, censor = 99, censor.states = 1:3)$minus2loglik)

e <- read.csv("interface/data/ebmt3.csv")
e$x <- 1 * (e$tcd == "TCD")
leaves <- ifelse(e$prstat == 1, e$prtime, e$rfstime)
p <- e[e$prstat == 1, ]
ends <- rbind(
  data.frame(id = e$id, start = 0, stop = leaves, status = e$rfsstat * (1 - e$prstat), pr = 0, x = e$x),
  data.frame(id = p$id, start = p$prtime, stop = p$rfstime, status = p$rfsstat, pr = 1, x = p$x)
)
shared <- coxph(Surv(start, stop, status) ~ I(x * pr) + I(x * (1 - pr)) + pr, ends, cluster = id, ties = "breslow")
print(summary(shared)$coefficients)
alone <- coxph(Surv(prtime, rfstime, rfsstat) ~ x, p, ties = "breslow")
print(coxph(Surv(prtime, rfstime, rfsstat) ~ x + prtime, p, ties = "breslow", init = c(coef(alone), 0), iter.max = 0)$score)
