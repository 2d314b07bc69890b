# Writes r_bases.csv:  Rscript r_bases.R
library(splines)
x <- c(1.2, 1.9, 2.1, 3.4, 3.5, 4.8, 5.5, 6.1, 7.7, 8.2, 9.6, 12.0)
y <- c(2.3, 1.1, 3.9, 4.4, 6.0, 5.2, 8.8, 7.1, 7.9, 11.5, 9.4, 10.2)
w <- c(2, 3, 1, 4, 2, 5, 3, 1, 2, 6, 4, 3)
new <- data.frame(x = c(0.5, 4, 13), w = c(1, 2, 3))
formulas <- c(
  "y ~ poly(x, 3)", "y ~ poly(x, degree=2, raw=TRUE)", "y ~ poly(log(x), 2):w",
  "y ~ bs(x, df=5)", "y ~ bs(x, knots=c(3, 7), degree=2)", "y ~ log(x, 3) + offset(sqrt(w))",
  "y ~ I(-x^2) + I(2^-w)", "y ~ I((x > 3) + (w > 2))", "y ~ ifelse(x > 4, w, 0) + pmin(x, 6)"
)
digits <- function(values) paste(sprintf("%.15g", values), collapse = " ")
fits <- lapply(formulas, function(f) lm(as.formula(f)))
table <- data.frame(
  formula = formulas,
  params = sapply(fits, function(fit) digits(coef(fit))),
  predicted = sapply(fits, function(fit) digits(suppressWarnings(predict(fit, new))))
)
out <- file("r_bases.csv", "w")
writeLines(sprintf("# %s; %d cases", R.version.string, nrow(table)), out)
write.csv(table, out, row.names = FALSE)
close(out)
