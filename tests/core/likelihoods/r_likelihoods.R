# Writes r_likelihoods_data.csv and r_likelihoods.csv. Run in this folder; last with R 4.2.
library(survival); library(MASS); library(nnet); library(sandwich)
set.seed(1)
n <- 120
d <- data.frame(x1 = round(rnorm(n), 2), x2 = round(rnorm(n), 2), x3 = rbinom(n, 1, 0.4),
                off = round(runif(n, 0, 0.5), 2), w = round(runif(n, 0.5, 2), 1),
                n = sample(3, n, TRUE), g = sample(0:2, n, TRUE), id = sample(0:14, n, TRUE))
eta <- with(d, 0.7 * x1 - 0.5 * x3)
d$start <- sample(0:4, n, TRUE)
d$stop <- d$start + ceiling(8 * rexp(n, exp(eta)))
d$event <- rbinom(n, 1, 0.7)
d$count <- rnbinom(n, size = 2, mu = exp(1 + eta))
d$class <- findInterval(eta + rlogis(n), c(-1.2, 0, 1))
write.csv(d, "r_likelihoods_data.csv", row.names = FALSE, quote = FALSE)

out <- NULL
keep <- function(case, ...) for (figure in names(list(...))) {
  values <- paste(signif(as.vector(list(...)[[figure]]), 12), collapse = " ")
  out <<- rbind(out, data.frame(case, figure, values))
}
se <- function(v) sqrt(diag(v))
long <- d[rep(seq_len(n), d$n), ]

cox <- function(case, response, extra, data, ties, weighted = FALSE) {
  data$w <- if (weighted) data$w else 1
  f <- as.formula(paste(response, "~ x1 + x2 + x3", extra))
  fit <- coxph(f, data, weights = w, ties = ties, robust = FALSE, model = TRUE, eps = 1e-11)
  dfbeta <- residuals(fit, "dfbeta", weighted = TRUE)
  keep(paste(case, ties), parameters = coef(fit), errors = se(vcov(fit)), llf = fit$loglik[2],
       score = fit$score, wald = fit$wald.test, HC0 = se(crossprod(dfbeta)),
       cluster = se(crossprod(rowsum(dfbeta, data$id))))
  if (extra == "") keep(paste(case, ties), hazard = unique(basehaz(fit, centered = FALSE)$hazard))
}
for (ties in c("efron", "breslow")) {
  cox("cox", "Surv(stop, event)", "", d, ties)
  cox("cox strata", "Surv(stop, event)", "+ strata(g)", d, ties)
  cox("cox start", "Surv(start, stop, event)", "", d, ties)
  cox("cox all", "Surv(start, stop, event)", "+ strata(g) + offset(off)", long, ties, TRUE)
}

tight <- glm.control(1e-13, 200)
fit <- glm.nb(count ~ x1 + x2 + x3 + offset(off), long, weights = w, control = tight)
keep("negative binomial", parameters = c(1 / fit$theta, coef(fit)), llf = logLik(fit),
     errors = c(fit$SE.theta / fit$theta^2, se(vcov(fit))), deviance = deviance(fit))

fit <- suppressWarnings(polr(factor(class) ~ x1 + x2 + x3 + offset(off), long, weights = w,
                             Hess = TRUE, control = list(reltol = 1e-15, maxit = 1000)))
keep("ordinal", parameters = c(fit$zeta, coef(fit)), errors = se(vcov(fit))[c(4:6, 1:3)],
     llf = logLik(fit), probabilities = fitted(fit)[1, ])

fit <- multinom(factor(class) ~ x1 + x2 + x3, long, weights = w, reltol = 1e-15, trace = FALSE)
keep("multinomial", parameters = coef(fit), errors = summary(fit)$standard.errors,
     llf = logLik(fit), probabilities = fitted(fit)[1, ])

for (family in c("poisson", "quasipoisson", "gaussian")) {
  fit <- glm(count ~ x1 + x2 + x3 + offset(off), family, long, weights = w, control = tight)
  keep(family, parameters = coef(fit), errors = se(vcov(fit)), llf = logLik(fit))
  for (type in c("HC0", "HC1", "HC2", "HC3"))
    do.call(keep, setNames(list(family, se(vcovHC(fit, type))), c("case", type)))
  if (family == "poisson") keep(family, rao = drop1(fit, test = "Rao")[-1, "Rao score"])
}
fit <- glm(cbind(class, 3 - class) ~ x1 + x2 + x3, binomial, long, control = tight)
keep("trials", parameters = coef(fit), errors = se(vcov(fit)), llf = logLik(fit))
write.csv(out, "r_likelihoods.csv", row.names = FALSE, quote = FALSE)
