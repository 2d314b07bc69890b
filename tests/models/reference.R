# Writes data/*.csv and reference.csv: R's paths and fits for the searches in cases.csv.
# Run it in this folder, with the path of statsmodels' anes96, saved by to_csv(), as its argument.
suppressMessages({library(survival); library(MASS); library(nnet); library(sandwich)})
invisible(Sys.setlocale("LC_COLLATE", "C"))

weighted <- function(d) transform(d, w = 1 + seq_len(nrow(d)) %% 3 / 2)
sets <- list(
  lung = na.omit(lung), veteran = weighted(veteran), heart = heart, quine = quine,
  warpbreaks = warpbreaks, housing = housing,
  epilepsy = weighted(transform(epil, lage = round(lage, 4), lbase = round(lbase, 4))),
  birthwt = transform(birthwt, race = c("white", "black", "other")[race], visits = pmin(ftv, 3)),
  esoph = transform(esoph, agegp = paste0("a", as.integer(agegp)),
                    alcgp = paste0("d", as.integer(alcgp)), tobgp = paste0("t", as.integer(tobgp))))
sets$heart[c("age", "year")] <- round(sets$heart[c("age", "year")], 4)
sets$housing$Sat <- as.integer(sets$housing$Sat)
for (name in names(sets)) write.csv(sets[[name]], sprintf("data/%s.csv", name), row.names = FALSE, quote = FALSE)
read <- function(name) {
  read.csv(if (name == "anes96") commandArgs(TRUE)[1] else sprintf("data/%s.csv", name), stringsAsFactors = TRUE)
}

lines <- NULL
put <- function(case, what, values) {
  if (!length(values)) return()
  name <- if (is.null(names(values))) seq_along(values) else names(values)
  lines <<- rbind(lines, data.frame(case, what, name, value = signif(as.numeric(values), 12)))
}

exact <- glm.control(1e-13, 200)
fitter <- function(case) function(right) {
  f <- as.formula(paste(case$response, "~", paste(c(case$fixed, right), collapse = " + ")))
  call <- switch(case$family,
    cox = bquote(coxph(.(f), d, ties = .(case$ties), robust = FALSE, eps = 1e-11)),
    negbin = bquote(glm.nb(.(f), d, control = glm.control(1e-11, 200))),
    ordinal = bquote(polr(.(f), d, Hess = TRUE, control = list(reltol = 1e-15, maxit = 5000))),
    multinomial = bquote(multinom(.(f), d, Hess = TRUE, trace = FALSE, reltol = 1e-15, maxit = 5000)),
    bquote(glm(.(f), .(case$family), d, control = exact)))
  if (case$weights != "") call$weights <- as.name(case$weights)
  eval(call, globalenv())
}

# stepAIC has no quasi families: F tests at 0.05 and 0.10 by anova(), or QAIC from the deviances.
quasi_search <- function(case, fit) {
  full <- fit(case$scope); phi <- summary(full)$dispersion
  inside <- if (case$direction == "backward") labels(terms(full)) else character()
  path <- character()
  repeat {
    now <- fit(inside)
    moves <- c(if (case$direction != "forward") drop.scope(now),
               if (case$direction != "backward") add.scope(now, terms(full)))
    if (!length(moves)) break
    after <- function(term) if (term %in% inside) setdiff(inside, term) else c(inside, term)
    gains <- sapply(moves, function(term) {
      other <- fit(after(term))
      if (case$criterion == "aic") return((deviance(now) - deviance(other)) / phi + 2 * (now$rank - other$rank))
      p <- anova(now, other, test = "F")[2, "Pr(>F)"]
      if (term %in% inside) p - 0.10 else log(0.05 / p)
    })
    if (max(gains) <= 0) break
    term <- moves[which.max(gains)]
    path <- c(path, paste(if (term %in% inside) "-" else "+", term))
    inside <- after(term)
  }
  list(now, path)
}

cases <- read.csv("cases.csv", sep = ";", colClasses = "character")
for (at in seq_len(nrow(cases))) {
  case <- cases[at, ]; d <- read(case$data); fit <- fitter(case); name <- case$case
  if (case$family %in% c("ordinal", "multinomial")) d[[case$response]] <- factor(d[[case$response]])
  if (startsWith(case$family, "quasi")) {
    found <- quasi_search(case, fit); end <- found[[1]]; path <- found[[2]]
    put(name, "scale", summary(end)$dispersion)
    put(name, "deviance", deviance(end))
    put(name, "p", coef(summary(end))[, 4])
  } else {
    full <- fit(case$scope)
    n <- if (case$family == "cox") full$nevent else nrow(d)
    k <- if (case$criterion == "bic") log(n) else 2
    scope <- list(lower = formula(fit(NULL)), upper = formula(full))
    search <- if (grepl("strata", case$fixed)) step else stepAIC  # which fails on strata alone
    end <- search(if (case$direction == "backward") full else fit(NULL), scope,
                   direction = case$direction, k = k, trace = 0)
    path <- as.character(end$anova$Step[-1])
    put(name, "llf", logLik(end))
    put(name, "criterion", end$anova$AIC)
  }
  put(name, "path", setNames(seq_along(path), path))
  errors <- sqrt(diag(vcov(end)))
  estimates <- switch(case$family, ordinal = c(coef(end), end$zeta), multinomial = c(t(coef(end))), coef(end))
  put(name, "params", setNames(na.omit(estimates), names(na.omit(errors))))
  put(name, "bse", na.omit(errors))
  new <- d[c(1, 20, 45), ]
  if (case$family == "cox") {
    put(name, "concordance", end$concordance["concordance"])
    put(name, "resid", residuals(end)[c(1, 20, 45)])
    curves <- lapply(1:3, function(row) summary(survfit(end, new[row, ]), times = c(5, 30, 100, 400), extend = TRUE)$surv)
    put(name, "survival", unlist(curves))
  } else if (case$family %in% c("ordinal", "multinomial")) {
    put(name, "predict", c(t(fitted(end)[c(1, 20, 45), ])))
  } else put(name, "predict", fitted(end)[c(1, 20, 45)])
  if (case$family == "negbin") {
    put(name, "theta", c(end$theta, end$SE.theta))
    put(name, "deviance", deviance(end))
  }
}

# Score and Wald tests, and robust errors.
d <- read("birthwt")
logistic <- glm(low ~ lwt + race + smoke + ht, binomial, d, control = exact)
rao <- drop1(logistic, test = "Rao")[-1, ]
put("logistic", "score", setNames(rao[["Rao score"]], rownames(rao)))
rao <- add1(logistic, ~ . + age + ui, test = "Rao")[-1, ]
put("logistic", "score to enter", setNames(rao[["Rao score"]], rownames(rao)))
for (type in paste0("HC", 0:3)) put("logistic", type, sqrt(diag(vcovHC(logistic, type))))
d <- read("lung")
f <- Surv(time, status) ~ age + sex + ph.ecog
put("cox", "HC0", setNames(sqrt(diag(vcov(coxph(f, d, robust = TRUE, eps = 1e-11)))), labels(terms(f))))
put("cox", "cluster", setNames(sqrt(diag(vcov(coxph(f, d, cluster = inst, eps = 1e-11)))), labels(terms(f))))
put("cox", "score to enter", sapply(labels(terms(f)), function(term) unname(coxph(reformulate(term, f[[2]]), d)$score)))
d <- read("epilepsy")
counts <- glm(y ~ lbase + trt + lage, quasipoisson, d, control = exact)
put("quasipoisson", "cluster", sqrt(diag(vcovCL(counts, d$subject, type = "HC1"))))

versions <- sapply(c("survival", "MASS", "nnet", "sandwich"), function(p) paste(p, packageVersion(p)))
out <- file("reference.csv", "w")
writeLines(sprintf("# R %s; %s; %d searches", getRversion(), paste(versions, collapse = ", "), nrow(cases)), out)
write.csv(lines, out, row.names = FALSE, quote = FALSE)
close(out)
