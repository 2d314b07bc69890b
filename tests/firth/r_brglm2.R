# Writes the data sets of these tests, and brglm2's fits to them. Run it from this folder.
# `endometrial` is the study of Heinze and Schemper (2002), Statistics in Medicine 21, 2409.
library(brglm2)
write.csv(endometrial, "endometrial.csv", row.names = FALSE)

set.seed(1)
n <- 120
sparse <- data.frame(
  x = round(rnorm(n), 3), z = round(rnorm(n), 3), shift = round(rnorm(n, 0, 0.5), 3),
  a = sample(c("p", "q", "r", "s"), n, TRUE, c(0.4, 0.3, 0.2, 0.1)),
  b = sample(c("u", "v"), n, TRUE), w = round(runif(n, 0.5, 3), 2), trials = sample(6, n, TRUE)
)
chance <- plogis(sparse$x + (sparse$b == "v") - 0.5) * (sparse$a != "s")
sparse$y <- rbinom(n, 1, chance)
sparse$hits <- rbinom(n, sparse$trials, chance)
sparse$split <- as.numeric(sparse$x + sparse$z > 0)
write.csv(sparse, "sparse.csv", row.names = FALSE)

cases <- list(
  c("endometrial", "HG ~ NV + PI + EH", ""),
  c("sparse", "y ~ x + z + a + b", ""),
  c("sparse", "y ~ x + a * b", ""),
  c("sparse", "y ~ 0 + a + x", ""),
  c("sparse", "y ~ 0 + x + z", ""),
  c("sparse", "y ~ x + a + offset(shift)", "w"),
  c("sparse", "cbind(hits, trials - hits) ~ x + a + b", ""),
  c("sparse", "split ~ x + z", "")
)
fits <- lapply(cases, function(case) {
  data <- get(case[1])
  data$prior <- if (case[3] == "") 1 else data[[case[3]]]
  fit <- glm(
    as.formula(case[2]), binomial, data, weights = prior, method = "brglmFit", type = "AS_mean",
    epsilon = 1e-11, maxit = 5000
  )
  stopifnot(fit$converged)
  data.frame(
    data = case[1], formula = case[2], weights = case[3], name = names(coef(fit)),
    coef = coef(fit), se = sqrt(diag(vcov(fit))), deviance = deviance(fit)
  )
})
write.csv(do.call(rbind, fits), "r_brglm2.csv", row.names = FALSE)
