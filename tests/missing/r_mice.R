# Writes r_mice_long.csv, r_mice_pool.csv and r_mice_d1.csv, beside this script:
#
#   Rscript tests/missing/r_mice.R
#
# The data is `cancer` from R's survival package: 228 patients with advanced lung cancer, from the
# North Central Cancer Treatment Group (Loprinzi and others, 1994). Run with mice 3.15.0.
suppressMessages({library(mice); library(survival)})
folder <- dirname(sub("--file=", "", grep("--file=", commandArgs(), value = TRUE)))

data <- with(cancer, data.frame(
  time, dead = status - 1, age, sex = factor(sex, labels = c("male", "female")),
  ecog = factor(pmin(ph.ecog, 2), labels = c("active", "mild", "severe")),
  karno = pat.karno, calories = meal.cal, loss = wt.loss
))
imputed <- mice(data, m = 5, seed = 1, printFlag = FALSE)
long <- complete(imputed, "long", include = TRUE)
write.csv(long, file.path(folder, "r_mice_long.csv"), row.names = FALSE, quote = FALSE, na = "")

fitters <- list(
  linear = function(rhs, table) lm(as.formula(paste("calories ~", rhs)), table),
  logistic = function(rhs, table) {
    glm(as.formula(paste("dead ~", rhs)), binomial, table, control = list(epsilon = 1e-14))
  },
  cox = function(rhs, table) {
    coxph(as.formula(paste("Surv(time, dead) ~", rhs)), table, eps = 1e-11)
  }
)
common <- c("age", "ecog", "karno", "loss")
terms <- list(linear = common, logistic = c(common, "calories"), cox = c(common, "calories"))
# Terms that are tested together. With 3 tables, those of 2 columns have k (m - 1) = 4.
tested <- list("ecog", c("karno", "loss"), c("age", "ecog", "loss"))

pooled <- NULL
d1 <- NULL
for (kind in names(fitters)) for (m in c(3, 5)) {
  fit_all <- function(labels) {
    rhs <- paste(labels, collapse = " + ")
    as.mira(lapply(1:m, function(i) fitters[[kind]](rhs, complete(imputed, i))))
  }
  full <- fit_all(terms[[kind]])
  both <- pool(full)
  table <- summary(both, conf.int = TRUE)
  pooled <- rbind(pooled, data.frame(
    kind, m, term = table$term, estimate = table$estimate, se = table$std.error, df = table$df,
    p = table$p.value, lower = table$`2.5 %`, upper = table$`97.5 %`, fmi = both$pooled$fmi
  ))
  for (labels in tested) {
    test <- D1(full, fit_all(setdiff(terms[[kind]], labels)), dfcom = both$pooled$dfcom[1])$result
    d1 <- rbind(d1, data.frame(
      kind, m, terms = paste(labels, collapse = " + "), f = test[1], df = test[2],
      df_denom = test[3], p = test[4]
    ))
  }
}
write.csv(pooled, file.path(folder, "r_mice_pool.csv"), row.names = FALSE)
write.csv(d1, file.path(folder, "r_mice_d1.csv"), row.names = FALSE)
