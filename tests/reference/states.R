# Writes states.json from survival and cmprsk. Run from this folder: Rscript states.R
library(survival)
library(cmprsk)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 200)
times <- c(1, 3, 6, 10)
at_times <- function(fit, at = times) summary(fit, times = at, extend = TRUE)
describe <- function(fit) list(coef = unname(coef(fit)), se = unname(sqrt(diag(fit$var))), loglik = fit$loglik[2])

# Illness with recovery, in whole units of time. Some subjects start ill, and some enter late.
set.seed(3)
h <- do.call(rbind, lapply(1:70, function(id) {
  x <- round(rnorm(1), 2); z <- id %% 2; now <- sample(0:2, 1, prob = c(0.8, 0.1, 0.1)); end <- sample(6:14, 1)
  state <- sample(c("well", "ill"), 1, prob = c(0.75, 0.25)); rows <- NULL
  while (state != "dead" && now < end) {
    rates <- if (state == "well") c(ill = 0.2 * exp(0.5 * x), dead = 0.05) else c(well = 0.2, dead = 0.12 * exp(z))
    exit <- now + ceiling(rexp(1, sum(rates))); to <- if (exit > end) "none" else sample(names(rates), 1, prob = rates)
    rows <- rbind(rows, data.frame(id, x, z, site = 1 + (id > 35), entry = now, exit = min(exit, end), state, to))
    now <- exit; state <- to
  }
  rows
}))
h$event <- factor(h$to, c("none", "ill", "well", "dead"))
h$from <- factor(h$state, c("ill", "well", "dead"))
h$w <- 1

# The infinitesimal jackknife of any statistic of the weights, by central differences in those of each subject.
jackknife <- function(statistic) {
  moved <- function(one, by) statistic(transform(h, w = ifelse(id == one, 1 + by, 1)))
  slopes <- sapply(unique(h$id), function(one) (moved(one, 1e-5) - moved(one, -1e-5)) / 2e-5)
  list(value = statistic(h), se = sqrt(rowSums(slopes^2)))
}
product <- function(h, ...) survfit(Surv(entry, exit, event) ~ z, h, id = id, istate = from, weights = w, ...)
# This version of coxph uses Breslow's rule for several states if ties= is given at all, and Efron's if it is not.
regression <- function(formula, h, ties, ...) {
  arguments <- list(formula, h, id = quote(id), istate = quote(from), control = tight, model = TRUE, ...)
  fit <- do.call(coxph, c(arguments, if (ties == "breslow") list(ties = ties)))
  stopifnot(fit$method == ties)
  fit
}
full <- Surv(entry, exit, event) ~ x + z
new <- data.frame(x = c(-1, 0.5), z = c(0, 1))
from_ill <- product(h, start.time = 2.5, p0 = c(1, 0, 0))
histories <- list(
  data = h[c("id", "x", "z", "site", "entry", "exit", "state", "to")],
  product = c(at_times(product(h, influence = TRUE))[c("pstate", "std.err", "cumhaz")]),
  from_ill = at_times(from_ill, c(3, 6, 10))[c("pstate", "std.err")],
  time_in_state = jackknife(function(h) {
    fit <- product(h, se.fit = FALSE)
    c(t(rowsum(at_times(fit, 1:8)$pstate, rep(1:2, each = 8)) + fit$p0))
  }),
  cox = lapply(c(efron = "efron", breslow = "breslow"), function(ties) {
    fit <- regression(full, h, ties = ties)
    c(describe(fit), list(names = names(coef(fit)), model_se = sqrt(diag(fit$naive.var))))
  }),
  predicted = jackknife(function(h) {
    c(at_times(survfit(regression(full, h, ties = "breslow", weights = quote(w)), new))$pstate)
  }),
  strata = describe(regression(Surv(entry, exit, event) ~ x + strata(site), h, ties = "efron")),
  shared = describe(regression(list(Surv(entry, exit, event) ~ 1, 2:1 ~ x, 1:3 + 2:3 ~ z / common), h, ties = "efron"))
)

d <- as.data.frame(jsonlite::read_json("survival.json", simplifyVector = TRUE)$data)
d$row <- seq_len(nrow(d))
subdistribution <- lapply(1:2, function(cause) {
  fit <- crr(d$time, d$cause, d[c("x", "z")], failcode = cause, gtol = 1e-12, maxiter = 50)
  curves <- predict(fit, as.matrix(new))
  list(coef = unname(fit$coef), se = sqrt(diag(fit$var)), loglik = fit$loglik,
       incidence = t(rbind(0, curves[, -1])[findInterval(times, curves[, 1]) + 1, ]))
})
long <- finegray(Surv(entry, time, factor(cause)) ~ ., d[c("entry", "time", "cause", "x", "z", "row")], id = row)
delayed <- coxph(Surv(fgstart, fgstop, fgstatus) ~ x + z, long, weights = fgwt, cluster = row, ties = "breslow",
                 control = tight)

m <- read.csv("../../interface/data/mgus2.csv")
m$time <- ifelse(m$pstat == 1, m$ptime, m$futime)
m$cause <- factor(ifelse(m$pstat == 1, "pcm", ifelse(m$death == 1, "death", "none")), c("none", "death", "pcm"))
by_cause <- coxph(Surv(time, cause) ~ age + sex, m, id = id, control = tight)
# Under Efron's rule this version's curves for several states disagree with its own curves for each cause, by a fifth.
breslow <- update(by_cause, ties = "breslow")
man <- data.frame(age = 60, sex = "M")
crr_pcm <- crr(m$time, m$cause, cbind(m$age, m$sex == "M"), failcode = "pcm", cencode = "none", gtol = 1e-10)

jsonlite::write_json(list(
  versions = c(as.character(packageVersion("survival")), as.character(packageVersion("cmprsk"))),
  histories = histories, subdistribution = subdistribution, delayed = describe(delayed),
  gray = lapply(c(0, 1), function(rho) unname(cuminc(d$time, d$cause, d$arm, d$site, rho = rho)$Tests)),
  mgus2 = list(
    cox = describe(by_cause),
    man_of_60 = c(at_times(survfit(breslow, man), c(60, 120, 240))$pstate),
    hazards = sapply(c("death", "pcm"), function(one) {
      at_times(survfit(coxph(Surv(time, cause == one) ~ age + sex, m, control = tight, model = TRUE), man), 120)$cumhaz
    }),
    fine_gray = list(coef = unname(crr_pcm$coef), se = sqrt(diag(crr_pcm$var))),
    gray = unname(cuminc(m$time, m$cause, m$sex, cencode = "none")$Tests)
  )
), "states.json", digits = 10, auto_unbox = TRUE, dataframe = "columns", na = "null")
