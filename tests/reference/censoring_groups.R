# Writes censoring_groups.json: Fine and Gray's regression of melanoma deaths, with censoring by ulceration.
# Run from the root of the project: Rscript tests/reference/censoring_groups.R
d <- read.csv("interface/data/melanoma.csv")
status <- match(d$status, c("alive", "melanoma", "other")) - 1
fit <- cmprsk::crr(d$days, status, cbind(d$thickness, d$ulcer), cengroup = d$ulcer, gtol = 1e-12)
result <- list(coef = unname(fit$coef), se = sqrt(diag(fit$var)))
jsonlite::write_json(result, "tests/reference/censoring_groups.json", digits = NA)
