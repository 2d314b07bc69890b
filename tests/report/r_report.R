# Writes r_effects.csv and r_zph.csv: R's ratios, Wald intervals and tests for the models below.
# Run it in this folder.
suppressMessages({library(survival); library(MASS); library(nnet); library(splines)})
invisible(Sys.setlocale("LC_COLLATE", "C"))

bundled <- function(name) {
  read.csv(sprintf("../../stepformula/datasets/%s.csv", name), stringsAsFactors = TRUE, na.strings = "")
}
pbc <- subset(bundled("pbc"), !is.na(stage) & !is.na(protime))
pbc$w <- 1 + seq_len(nrow(pbc)) %% 3 / 2
penguins <- na.omit(bundled("penguins"))
salamanders <- bundled("salamanders")
veteran <- read.csv("../models/data/veteran.csv", stringsAsFactors = TRUE)
heart <- read.csv("../models/data/heart.csv", stringsAsFactors = TRUE)
esoph <- read.csv("../models/data/esoph.csv", stringsAsFactors = TRUE)

exact <- glm.control(1e-13, 200)
fitters <- list(
  linear = function(right) lm(reformulate(right, "body_mass_g"), penguins),
  logistic = function(right) glm(reformulate(right, "status == 'dead'"), binomial, pbc, control = exact),
  grouped = function(right) glm(reformulate(right, "cbind(ncases, ncontrols)"), binomial, esoph, control = exact),
  poisson = function(right) glm(reformulate(right, "count"), poisson, salamanders, control = exact),
  quasi = function(right) glm(reformulate(right, "count"), quasipoisson, salamanders, control = exact),
  negbin = function(right) glm.nb(reformulate(right, "count"), salamanders, control = glm.control(1e-11, 200)),
  ordinal = function(right) polr(reformulate(right, "factor(stage)"), pbc, Hess = TRUE, control = list(reltol = 1e-15)),
  multinomial = function(right) multinom(reformulate(right, "status"), pbc, Hess = TRUE, trace = FALSE, reltol = 1e-15, maxit = 5000),
  cox = function(right) coxph(reformulate(right, "Surv(time, status == 'dead')"), pbc, eps = 1e-11))
terms_of <- list(
  linear = c("species", "sex", "flipper_length_mm"), logistic = c("edema", "sex", "log(bili)"),
  grouped = c("alcgp", "tobgp"), poisson = c("mined", "species", "cover"),
  quasi = c("mined", "species", "cover"), negbin = c("mined", "species", "cover"),
  ordinal = c("edema", "sex", "log(bili)"), multinomial = c("sex", "log(bili)", "albumin"),
  cox = c("edema", "sex", "log(bili)"))

term_p <- function(kind, larger, smaller) {
  if (kind %in% c("linear", "quasi")) return(anova(smaller, larger, test = "F")[2, "Pr(>F)"])
  df <- attr(logLik(larger), "df") - attr(logLik(smaller), "df")
  pchisq(2 * as.numeric(logLik(larger) - logLik(smaller)), df, lower.tail = FALSE)
}

# The lines of one term in the model of some terms, by class and then by level.
effects <- function(kind, right, term) {
  fit <- fitters[[kind]](right)
  se <- sqrt(diag(vcov(fit)))
  estimate <- if (kind == "multinomial") setNames(c(t(coef(fit))), names(se)) else coef(fit)
  own <- names(estimate)[startsWith(sub(".*:", "", names(estimate)), term)]
  df <- if (kind %in% c("linear", "quasi")) df.residual(fit) else Inf
  half <- qt(0.95, df) * se[own]
  scale <- if (kind == "linear") identity else exp
  smaller <- fitters[[kind]](c("1", setdiff(right, term)))
  data.frame(
    kind, term, adjusted = length(right) > 1, estimate = scale(estimate[own]),
    ci_lower = scale(estimate[own] - half), ci_upper = scale(estimate[own] + half),
    p_value = 2 * pt(-abs(estimate[own] / se[own]), df), term_p_value = term_p(kind, fit, smaller))
}
lines <- NULL
for (kind in names(fitters)) for (term in terms_of[[kind]]) {
  lines <- rbind(lines, effects(kind, terms_of[[kind]], term), effects(kind, term, term))
}
write.csv(format(lines, digits = 10, trim = TRUE), "r_effects.csv", row.names = FALSE, quote = FALSE)

models <- list(
  veteran = coxph(Surv(time, status) ~ karno + age + trt, veteran),
  breslow = coxph(Surv(time, status) ~ karno + celltype, veteran, ties = "breslow"),
  strata = coxph(Surv(time, status) ~ karno + trt + strata(celltype) + offset(age / 100), veteran),
  weights = coxph(Surv(time, status) ~ karno + celltype, veteran, weights = w),
  intervals = coxph(Surv(start, stop, event) ~ age + surgery + transplant, heart),
  interaction = coxph(Surv(time, status == "dead") ~ age + edema + ns(protime, 3) + age:edema, pbc))
tests <- do.call(rbind, lapply(names(models), function(model) {
  table <- cox.zph(models[[model]])$table
  data.frame(model, term = rownames(table), statistic = table[, 1], df = table[, 2], p_value = table[, 3])
}))
write.csv(tests, "r_zph.csv", row.names = FALSE)
