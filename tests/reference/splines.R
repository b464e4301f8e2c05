# Writes splines.json. Run from this folder: Rscript splines.R
library(splines)
x <- c(0.3, 0.5, 1.1, 1.2, 1.2, 2, 2.8, 3.3, 4.9, 5, 7.5, 9)
new <- c(-4, 0.3, 1, 6, 9, 15)
bases <- list("ns(x, df=1)" = ns(x, df = 1), "ns(x, 2)" = ns(x, 2), "ns(x, df=5)" = ns(x, df = 5),
              "ns(x, knots=[4, 1])" = ns(x, knots = c(4, 1)), "ns(x, knots=3)" = ns(x, knots = 3),
              "bs(x, df=5)" = bs(x, df = 5), "bs(x, knots=[2], degree=2)" = bs(x, knots = 2, degree = 2))
columns <- lapply(bases, function(basis) unname(suppressWarnings(predict(basis, new))[, , drop = FALSE]))
jsonlite::write_json(list(x = x, new = new, columns = columns), "splines.json", digits = 12)
