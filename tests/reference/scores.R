# Writes scores_r.json: a model fitted on rotterdam and scored on gbsg, and concordances with strata and spells.
# Run from the project's root: Rscript tests/reference/scores.R
library(survival)
read <- function(name) read.csv(file.path("interface", "data", paste0(name, ".csv")))
rotterdam <- transform(read("rotterdam"), rfstime = ifelse(recur == 1, rtime, dtime), status = pmax(recur, death))
gbsg <- read("gbsg")
fit <- coxph(Surv(rfstime, status) ~ age + meno + grade + log1p(nodes) + log1p(pgr) + hormon, rotterdam)
gbsg$lp <- predict(fit, gbsg)
pair <- function(found) c(unname(found$concordance), sqrt(drop(found$var)))
uno <- function(time) concordance(Surv(rfstime, status) ~ lp, gbsg, reverse = TRUE, timewt = "n/G2", ymax = time)
risk <- 1 - drop(summary(survfit(fit, gbsg), times = 1825)$surv)
third <- findInterval(risk, quantile(risk, c(1, 2) / 3, type = 1), left.open = TRUE)
observed <- summary(survfit(Surv(rfstime, status) ~ third, gbsg, conf.type = "log-log"), times = 1825)
heart <- coxph(Surv(start, stop, event) ~ age + surgery + transplant, read("heart"))
jsonlite::write_json(digits = 12, pretty = TRUE, path = "tests/reference/scores_r.json", list(
  harrell = pair(concordance(Surv(rfstime, status) ~ lp, gbsg, reverse = TRUE)),
  uno = sapply(c(730, 1825), function(time) unname(uno(time)$concordance)),
  calibration = unname(cbind(tapply(risk, third, mean), 1 - observed$surv, observed$std.err,
                             1 - observed$upper, 1 - observed$lower)),
  strata = pair(concordance(coxph(Surv(time, status) ~ karno + trt + strata(celltype), read("veteran")))),
  spells = pair(concordance(heart, cluster = read("heart")$id))
))
