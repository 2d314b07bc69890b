# rms's validate() on made-up data, with the resamples that it drew.
# Run in this folder: Rscript r_validate.R. It was run with R 4.2.2 and rms 6.5.0: 7 cases.
suppressMessages({library(rms); library(survival)})
set.seed(1)
n <- 150
B <- 30
d <- data.frame(round(matrix(rnorm(n * 5), n, dimnames = list(NULL, paste0("x", 1:5))), 2))
d$g <- sample(c("a", "b", "c"), n, TRUE)
signal <- 0.9 * d$x1 - 0.6 * d$x2 + 0.2 * d$x3 + 0.5 * (d$g == "b")
d$y <- round(signal + rnorm(n), 2)
d$event <- rbinom(n, 1, plogis(signal))
d$grade <- findInterval(signal + rlogis(n), c(-1, 0, 1))
death <- rexp(n, exp(signal))
censoring <- rexp(n, 0.4)
d$time <- round(pmin(death, censoring), 5)
d$status <- as.integer(death < censoring)
write.csv(d, "r_validate_data.csv", row.names = FALSE, quote = FALSE)

set.seed(2)
draws <- replicate(B, tabulate(sample(n, replace = TRUE), n))
write.table(t(draws), "r_validate_counts.txt", row.names = FALSE, col.names = FALSE)

# Each measure is a row of rms's table; a Dxy is turned into a concordance.
case <- function(name, fit, measures, ...) {
  set.seed(2)
  capture.output(found <- validate(fit, B = B, ...))
  found <- unclass(found)[measures, c("index.orig", "optimism", "index.corrected")]
  dxy <- measures == "Dxy"
  found[dxy, ] <- found[dxy, ] / 2 + c(0.5, 0, 0.5)
  data.frame(case = name, measure = names(measures), apparent = found[, 1],
             optimism = found[, 2], corrected = found[, 3])
}
numbers <- c(rsquared = "R-square", mse = "MSE", calibration_slope = "Slope")
events <- c(auc = "Dxy", brier = "B", calibration_slope = "Slope")
ranks <- c(concordance = "Dxy", calibration_slope = "Slope")
all <- function(fitter, left, right = "x1 + x2 + x3 + x4 + x5 + g", ...)
  fitter(as.formula(paste(left, "~", right)), data = d, x = TRUE, y = TRUE, ...)
plain <- "x1 + x2 + x3 + x4 + x5"
table <- rbind(
  case("linear", all(ols, "y"), numbers),
  case("logistic", all(lrm, "event"), events),
  case("ordinal", all(lrm, "grade"), ranks),
  case("cox", all(cph, "Surv(time, status)", eps = 1e-8), ranks),
  case("linear backward", all(ols, "y", plain), numbers, bw = TRUE, type = "individual"),
  case("logistic backward", all(lrm, "event", plain), events, bw = TRUE, type = "individual"),
  case("cox backward", all(cph, "Surv(time, status)", plain), ranks, bw = TRUE, type = "individual")
)
write.csv(table, "r_validate.csv", row.names = FALSE, quote = FALSE)
