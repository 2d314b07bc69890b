# Writes r_rcs.csv:  Rscript r_rcs.R
suppressMessages(library(rms))
set.seed(1)
columns <- list(
  six = (1:6)^2, nine = (1:9)^2, twelve = (1:12)^2,
  ninety_nine = round(rnorm(99), 2), hundred = round(rnorm(100), 2),
  four_values = rep(1:4, 5), six_values = rep(1:6, 5),
  floor = c(rep(0, 10), 1:50), ceiling = c(1:110, rep(200, 10)),
  both = c(rep(0, 8), 1:40, rep(99, 8)), inner_tie = c(rep(0, 75), 1:25, rep(10, 15)),
  mostly_zero = c(rep(0, 22), 3, 4, 4, 7, 8, 9, 12)
)
digits <- function(values) paste(sprintf("%.12g", values), collapse = " ")
rows <- lapply(names(columns), function(name) {
  x <- columns[[name]]
  new <- c(min(x) - 1, mean(x), max(x) + 2)
  lapply(c(3, 4, 5, 7), function(count) {
    knots <- tryCatch(suppressWarnings(attr(rcs(x, count), "parms")), error = function(e) NULL)
    basis <- if (length(knots)) t(unclass(rcs(new, knots)))
    data.frame(name, count, x = digits(x), knots = digits(knots), new = digits(new),
               basis = digits(basis))
  })
})
table <- do.call(rbind, unlist(rows, recursive = FALSE))
out <- file("r_rcs.csv", "w")
writeLines(sprintf("# %s; rms %s", R.version.string, packageVersion("rms")), out)
write.csv(table, out, row.names = FALSE)
close(out)
