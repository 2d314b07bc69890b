# AICc differences and Akaike weights of all 16 linear models of Hald's cement data.
# R's logLik counts the error variance as a parameter. Run from the repository's root:
#   Rscript tests/subsets/r_hald_weights.R
hald <- read.csv("stepformula/datasets/hald.csv")
predictors <- c("x1", "x2", "x3", "x4")
chosen <- as.matrix(expand.grid(rep(list(c(FALSE, TRUE)), length(predictors))))
models <- apply(chosen, 1, function(row) paste(c("1", predictors[row]), collapse = " + "))

aicc <- sapply(models, function(model) {
  fit <- lm(as.formula(paste("y ~", model)), hald)
  parameters <- attr(logLik(fit), "df")
  AIC(fit) + 2 * parameters * (parameters + 1) / (nrow(hald) - parameters - 1)
})
delta <- aicc - min(aicc)
weight <- exp(-delta / 2) / sum(exp(-delta / 2))

table <- data.frame(model = models, delta = delta, weight = weight)
write.csv(table[order(delta), ], "tests/subsets/r_hald_weights.csv", row.names = FALSE)
