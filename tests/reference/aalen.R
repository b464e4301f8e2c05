# Writes aalen.json. Run from the root of the repository: Rscript tests/reference/aalen.R
library(survival)
melanoma <- read.csv("interface/data/melanoma.csv")
melanoma$years <- melanoma$days / 365.25
melanoma$whole_years <- ceiling(melanoma$years)
melanoma$entry <- ifelse(melanoma$age %% 3 == 0, floor(melanoma$whole_years / 2), 0)

describe <- function(formula) {
  fit <- aareg(as.formula(formula), melanoma, nmin = 1)
  times <- c(2, 5, 8)
  up_to <- function(values) sapply(times, function(t) colSums(values[fit$times <= t, , drop = FALSE]))
  list(formula = formula, times = times, estimate = up_to(fit$coefficient),
       sd = sqrt(up_to(fit$coefficient^2)), z = unname(summary(fit)$table[, "z"]))
}
fits <- lapply(c("Surv(years, died) ~ male + thickness + ulcer",
                 "Surv(whole_years, died) ~ male + thickness + ulcer",
                 "Surv(entry, whole_years, died) ~ thickness + year"), describe)
jsonlite::write_json(list(survival = as.character(packageVersion("survival")), fits = fits),
                     "tests/reference/aalen.json", digits = 12, auto_unbox = TRUE, pretty = TRUE)
