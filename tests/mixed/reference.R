# Writes data/*.csv and reference.json: the fits, tests and search paths of lme4 and lmerTest.
# Run it in this folder, with `Rscript reference.R`. It needs lmerTest, mlmRev and jsonlite.
suppressMessages(library(lmerTest))
invisible(Sys.setlocale("LC_COLLATE", "C"))
options(contrasts = c("contr.treatment", "contr.treatment"), warn = 1)

# ---- Data ----------------------------------------------------------------------------------------

# Writes the complete rows of `columns`. Each factor named in `prefixes` has numbers for levels, and
# gets that prefix so that it is read back as text.
write_set <- function(name, frame, columns = names(frame), prefixes = character()) {
  frame <- na.omit(as.data.frame(frame)[columns])
  for (column in names(prefixes)) frame[[column]] <- paste0(prefixes[[column]], frame[[column]])
  names(frame) <- gsub(".", "_", names(frame), fixed = TRUE)
  write.csv(frame, sprintf("data/%s.csv", name), row.names = FALSE, quote = FALSE)
}

read_set <- function(name) read.csv(sprintf("data/%s.csv", name), stringsAsFactors = TRUE)

sleep <- transform(sleepstudy, w = 1 + seq_along(Days) %% 3 / 2, shift = 5 * (seq_along(Days) %% 7))
write_set("sleepstudy", sleep, prefixes = c(Subject = "s"))
# Subjects leave after 1 to 10 days, and every seventh row is lost.
observed <- with(sleep, Days <= (7 * as.integer(Subject)) %% 10 & seq_along(Days) %% 7 != 0)
write_set("sleepstudy_unbalanced", sleep[observed, ], names(sleepstudy), c(Subject = "s"))
write_set("ham", ham, prefixes = c(Consumer = "c", Product = "p", Information = "i", Gender = "g"))
write_set("dyestuff", Dyestuff)
write_set("dyestuff2", Dyestuff2)
write_set("penicillin", Penicillin)
write_set("pastes", Pastes, c("strength", "batch", "cask"))
write_set("cake", cake, c("angle", "recipe", "temperature", "replicate"),
          c(temperature = "t", replicate = "r"))
write_set("carrots", carrots,
          c("Preference", "sens1", "sens2", "Homesize", "Gender", "Age", "Consumer", "Product"),
          c(Homesize = "h", Gender = "g", Age = "a", Consumer = "c"))
write_set("tvbo", TVbo, c("Sharpness", "Coloursaturation", "TVset", "Picture", "Assessor", "Repeat"),
          c(Picture = "p", Assessor = "a", Repeat = "r"))
write_set("orthodont", nlme::Orthodont)
write_set("oats", nlme::Oats)
write_set("machines", nlme::Machines, prefixes = c(Worker = "w"))
pupils <- subset(mlmRev::egsingle, as.integer(childid) %% 7 == 0)
pupils <- transform(pupils, size = size / 100, lowinc = lowinc / 100, mobility = mobility / 100,
                    childid = as.integer(childid))
write_set("egsingle", pupils, setdiff(names(pupils), "grade"),
          c(schoolid = "s", childid = "c", retained = "r", black = "b", hispanic = "h"))
write_set("cbpp", transform(cbpp, obs = seq_along(herd)),
          prefixes = c(herd = "h", period = "p", obs = "o"))
write_set("bacteria", transform(MASS::bacteria, y = as.integer(y == "y"), late = as.integer(week > 2)),
          c("y", "trt", "week", "late", "ID"))
visits <- transform(MASS::epil, lbase = round(lbase, 4), lage = round(lage, 4),
                    visit = (2 * period - 5) / 10)
write_set("epil", visits, c("y", "trt", "lbase", "lage", "V4", "visit", "subject"), c(subject = "s"))
write_set("grouseticks", transform(grouseticks, height = round(cHEIGHT / 100, 4)),
          c("TICKS", "YEAR", "height", "LOCATION", "BROOD"), c(YEAR = "y", LOCATION = "l", BROOD = "b"))
write_set("ships", subset(MASS::ships, service > 0), prefixes = c(year = "y", period = "p"))
answers <- transform(subset(VerbAgg, as.integer(id) <= 40), r2 = as.integer(r2 == "Y"))
write_set("verbagg", answers, c("r2", "Anger", "Gender", "btype", "situ", "id", "item"), c(id = "p"))

# ---- Cases ---------------------------------------------------------------------------------------

case <- function(data, formula, family = "gaussian", link = get(family)()$link, weights = NULL) {
  list(data = data, formula = deparse1(formula), family = family, link = link, weights = weights)
}

cases <- list(
  sleepstudy = case("sleepstudy", Reaction ~ Days + (Days | Subject)),
  sleepstudy_uncorrelated = case("sleepstudy", Reaction ~ Days + (Days || Subject)),
  sleepstudy_slope_only = case("sleepstudy", Reaction ~ Days + (0 + Days | Subject)),
  sleepstudy_unbalanced = case("sleepstudy_unbalanced", Reaction ~ Days + (Days | Subject)),
  sleepstudy_weights = case("sleepstudy", Reaction ~ Days + (Days | Subject), weights = "w"),
  sleepstudy_offset = case("sleepstudy", Reaction ~ Days + offset(shift) + (Days | Subject)),
  sleepstudy_no_intercept = case("sleepstudy", Reaction ~ 0 + Days + (1 | Subject)),
  ham = case("ham", Informed_liking ~ Product * Information * Gender * Age +
    (1 | Consumer) + (1 | Consumer:Product) + (1 | Consumer:Information)),
  dyestuff = case("dyestuff", Yield ~ 1 + (1 | Batch)),
  dyestuff2 = case("dyestuff2", Yield ~ 1 + (1 | Batch)),
  penicillin = case("penicillin", diameter ~ 1 + (1 | plate) + (1 | sample)),
  pastes = case("pastes", strength ~ 1 + (1 | batch / cask)),
  cake = case("cake", angle ~ recipe * temperature + (1 | recipe:replicate)),
  carrots = case("carrots", Preference ~ sens1 + sens2 * Homesize + Gender + Age +
    (1 + sens1 + sens2 | Consumer)),
  carrots_crossed = case("carrots", Preference ~ sens2 * Homesize + sens1 +
    (1 + sens2 | Consumer) + (1 | Product)),
  tvbo = case("tvbo", Sharpness ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset) +
    (1 | Assessor:Picture) + (1 | Assessor:TVset:Picture) + (1 | Repeat) + (1 | Repeat:Picture)),
  tvbo_colour = case("tvbo", Coloursaturation ~ TVset * Picture + (1 | Assessor) +
    (1 | Assessor:TVset) + (1 | Assessor:Picture)),
  orthodont = case("orthodont", distance ~ age * Sex + (age | Subject)),
  oats = case("oats", yield ~ nitro * Variety + (1 | Block / Variety)),
  oats_boundary = case("oats", yield ~ nitro + Variety + (nitro | Block)),
  machines = case("machines", score ~ Machine + (Machine | Worker)),
  machines_cell_means = case("machines", score ~ Machine + (0 + Machine | Worker)),
  machines_no_intercept = case("machines", score ~ 0 + Machine + (1 | Worker / Machine)),
  egsingle = case("egsingle", math ~ year * (female + black + lowinc) + retained + hispanic + size +
    mobility + (1 | schoolid / childid)),
  egsingle_slopes = case("egsingle", math ~ year + lowinc + female + (year | schoolid) + (year | childid)),
  cbpp = case("cbpp", cbind(incidence, size - incidence) ~ period + (1 | herd), "binomial"),
  cbpp_observation = case("cbpp", cbind(incidence, size - incidence) ~ period + (1 | herd) + (1 | obs),
    "binomial"),
  cbpp_probit = case("cbpp", cbind(incidence, size - incidence) ~ period + (1 | herd), "binomial", "probit"),
  cbpp_cloglog = case("cbpp", cbind(incidence, size - incidence) ~ period + (1 | herd), "binomial", "cloglog"),
  cbpp_singular = case("cbpp", cbind(incidence, size - incidence) ~ period + (1 | herd) + (1 | period),
    "binomial"),
  bacteria = case("bacteria", y ~ trt * late + week + (1 | ID), "binomial"),
  bacteria_probit = case("bacteria", y ~ trt + late + (1 | ID), "binomial", "probit"),
  epil = case("epil", y ~ lbase * trt + lage + V4 + (1 | subject), "poisson"),
  epil_slope = case("epil", y ~ lbase + trt + visit + (visit | subject), "poisson"),
  grouseticks = case("grouseticks", TICKS ~ YEAR * height + (1 | LOCATION / BROOD), "poisson"),
  ships = case("ships", incidents ~ year + period + offset(log(service)) + (1 | type), "poisson"),
  ships_singular = case("ships", incidents ~ type + year + period + offset(log(service)) + (1 | type:period),
    "poisson"),
  verbagg = case("verbagg", r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), "binomial"))

# ---- Fitting -------------------------------------------------------------------------------------

# An optimiser for lme4 that keeps the better of two, and polishes it. As a control option it also
# serves the refits inside lmerTest's step(). The second starts elsewhere, since a zero variance is
# always a stationary point.
best_optimum <- function(par, fn, lower, upper, control = list(), ...) {
  bobyqa_from <- function(start, radius) {
    settings <- list(rhobeg = radius, rhoend = 1e-9, maxfun = 1e5, npt = 2 * length(start) + 1)
    found <- suppressWarnings(minqa::bobyqa(start, fn, lower, upper, settings))
    list(par = found$par, fval = found$fval)
  }
  better <- function(first, second) if (second$fval < first$fval) second else first
  other_start <- ifelse(lower == 0, 0.3 + par / 4, par)
  other <- nlminb(other_start, fn, lower = lower, upper = upper,
                  control = list(rel.tol = 1e-12, iter.max = 1000, eval.max = 2000))
  best <- better(bobyqa_from(par, 0.02), list(par = other$par, fval = other$objective))
  best <- better(best, bobyqa_from(best$par, 1e-4))
  fn(best$par)  # leaves the model at the optimum
  c(best, conv = 0)
}

linear_control <- lmerControl(best_optimum, check.conv.singular = "ignore")
# With the default tolPwrss of 1e-7, the log-likelihood of cbpp is wrong in its fourth decimal.
laplace_control <- glmerControl(best_optimum, tolPwrss = 1e-13, check.conv.singular = "ignore")

# The data are in the global `rows`, where lmerTest finds them when it refits.
fit_case <- function(case, formula = case$formula, reml = FALSE, satterthwaite = TRUE) {
  formula <- as.formula(formula, globalenv())
  if (case$family == "gaussian") {
    call <- bquote(lmerTest::lmer(.(formula), data = rows, REML = .(reml), control = linear_control))
    if (!satterthwaite) call[[1]] <- quote(lme4::lmer)
  } else {
    family <- call(case$family, link = case$link)
    call <- bquote(glmer(.(formula), data = rows, family = .(family), control = laplace_control))
  }
  if (!is.null(case$weights)) call$weights <- as.name(case$weights)
  eval(call, globalenv())
}

fixed_terms <- function(formula) labels(terms(nobars(as.formula(formula))))

# ---- What is recorded of a fit ---------------------------------------------------------------------

# A named vector as a JSON object, and a table as an object of objects; both may be empty.
as_object <- function(values, keys = names(values)) setNames(as.list(values), as.character(keys))

table_object <- function(table, columns) {
  entries <- lapply(seq_len(nrow(table)), function(row) lapply(columns, function(name) table[[name]][row]))
  as_object(entries, rownames(table))
}

F_COLUMNS <- c(F = "F value", df_num = "NumDF", df_den = "DenDF", p = "Pr(>F)")
LRT_COLUMNS <- c(LRT = "LRT", Df = "Df", p = "Pr(>Chisq)")

variance_rows <- function(fit) {
  setNames(as.data.frame(VarCorr(fit)), c("group", "var1", "var2", "vcov", "sdcor"))
}

estimates <- function(fit) {
  errors <- function(...) as_object(sqrt(diag(as.matrix(vcov(fit, ...)))), names(fixef(fit)))
  found <- list(llf = c(logLik(fit)), aic = AIC(fit), bic = BIC(fit),
                params = as_object(fixef(fit)), bse = errors())
  if (isLMM(fit)) {
    table <- coef(summary(fit))
    found$df <- as_object(table[, "df"], rownames(table))
    found$pvalues <- as_object(table[, "Pr(>|t|)"], rownames(table))
    found$sigma <- sigma(fit)
  } else {
    found$bse_rx <- suppressWarnings(errors(use.hessian = FALSE))
  }
  c(found, list(variances = variance_rows(fit), singular = isSingular(fit)))
}

# The random effects are those of lme4's first grouping factor, which has the most levels.
predictions <- function(fit) {
  modes <- ranef(fit, condVar = TRUE)
  group <- names(modes)[1]
  long <- subset(as.data.frame(modes), grpvar == group)
  by_level <- function(column) {
    sapply(head(rownames(modes[[group]]), 5), simplify = FALSE, function(level) {
      as_object(long[long$grp == level, column], long$term[long$grp == level])
    })
  }
  list(ranef_group = group, ranef = by_level("condval"), ranef_sd = by_level("condsd"),
       fitted = unname(head(fitted(fit), 10)),
       population = unname(head(predict(fit, re.form = NA, type = "response"), 10)))
}

# ---- lmerTest's backward elimination ---------------------------------------------------------------

eliminated <- function(table, columns, key) {
  table <- table[which(table$Eliminated > 0), , drop = FALSE]
  entries <- table_object(table[order(table$Eliminated), , drop = FALSE], columns)
  unname(Map(function(label, entry) c(as_object(label, key), entry), names(entries), entries))
}

lmertest_path <- function(fit, reduce_random) {
  search <- step(fit, reduce.random = reduce_random)
  final <- get_model(search)
  fixed <- eliminated(search$fixed, F_COLUMNS, "term")
  final_terms <- I(fixed_terms(formula(final)))
  if (!reduce_random) return(list(eliminated = fixed, final_terms = final_terms))
  list(random = eliminated(search$random, LRT_COLUMNS, "label"), fixed = fixed,
       final_terms = final_terms, final_formula = deparse1(formula(final)),
       criterion = -2 * c(logLik(final, REML = TRUE)))
}

# ---- Searches that refit every candidate by maximum likelihood -------------------------------------

# Returns a function from fixed terms to their log-likelihood, which fits each model once.
# The intercept, the offset and the random terms are in every model.
likelihood_cache <- function(case) {
  formula <- as.formula(case$formula)
  fixed <- terms(nobars(formula))
  offsets <- as.list(attr(fixed, "variables"))[1 + attr(fixed, "offset")]
  random <- sprintf("(%s)", vapply(findbars(formula), deparse1, ""))
  always <- c(attr(fixed, "intercept"), vapply(offsets, deparse1, ""), random)
  known <- new.env()
  function(inside) {
    right <- paste(c(always, intersect(labels(fixed), inside)), collapse = " + ")
    if (is.null(known[[right]])) {
      candidate <- paste(deparse1(formula[[2]]), "~", right)
      known[[right]] <- logLik(fit_case(case, candidate, satterthwaite = FALSE))
    }
    known[[right]]
  }
}

is_margin_of <- function(lower, higher) {
  lower != higher && all(strsplit(lower, ":")[[1]] %in% strsplit(higher, ":")[[1]])
}

removable <- function(inside) {
  Filter(function(term) !any(vapply(inside, is_margin_of, NA, lower = term)), inside)
}

addable <- function(outside) {
  Filter(function(term) !any(vapply(outside, is_margin_of, NA, higher = term)), outside)
}

criterion_path <- function(scope, likelihood, criterion, forward = FALSE) {
  inside <- if (forward) character() else scope
  after <- function(term) if (forward) c(inside, term) else setdiff(inside, term)
  start <- criterion(likelihood(inside))
  moves <- list()
  repeat {
    legal <- if (forward) addable(setdiff(scope, inside)) else removable(inside)
    values <- vapply(legal, function(term) criterion(likelihood(after(term))), 0)
    if (!length(legal) || min(values) >= criterion(likelihood(inside))) break
    term <- legal[which.min(values)]
    moves <- c(moves, list(list(term = term, criterion = min(values))))
    inside <- after(term)
  }
  list(start = start, moves = moves, final_terms = I(intersect(scope, inside)))
}

# The likelihood-ratio test of each term that can leave.
removal_tests <- function(inside, likelihood) {
  larger <- likelihood(inside)
  sapply(removable(inside), simplify = FALSE, function(term) {
    smaller <- likelihood(setdiff(inside, term))
    statistic <- 2 * (c(larger) - c(smaller))
    df <- attr(larger, "df") - attr(smaller, "df")
    list(LRT = statistic, Df = df, p = pchisq(statistic, df, lower.tail = FALSE))
  })
}

likelihood_ratio_path <- function(inside, likelihood, alpha = 0.05) {
  moves <- list()
  while (length(inside)) {
    tests <- removal_tests(inside, likelihood)
    p <- vapply(tests, function(test) test$p, 0)
    if (max(p) <= alpha) break
    term <- names(which.max(p))
    moves <- c(moves, list(c(term = term, tests[[term]])))
    inside <- setdiff(inside, term)
  }
  list(moves = moves, final_terms = I(inside))
}

# ---- The reference ---------------------------------------------------------------------------------

reference_for <- function(case) {
  rows <<- read_set(case$data)
  scope <- fixed_terms(case$formula)
  ml <- fit_case(case)
  found <- c(case, list(nobs = nobs(ml), ml = estimates(ml)))
  paths <- list()
  if (case$family == "gaussian") {
    reml <- fit_case(case, reml = TRUE)
    found$reml <- c(estimates(reml), predictions(reml), list(
      criterion = REMLcrit(reml),
      anova = table_object(anova(reml, type = 2), F_COLUMNS),
      drop1 = table_object(drop1(reml), F_COLUMNS),
      ranova = table_object(ranova(reml)[-1, ], LRT_COLUMNS)))
    if (length(scope) > 1) paths$step_fixed <- lmertest_path(reml, reduce_random = FALSE)
    if (length(getME(reml, "theta")) > 1) paths$step_random <- lmertest_path(reml, reduce_random = TRUE)
  } else {
    tests <- drop1(ml, test = "Chisq")[-1, ]
    found$ml <- c(found$ml, predictions(ml),
                  list(drop1 = table_object(tests, c(LRT = "LRT", Df = "npar", p = "Pr(Chi)"))))
  }
  if (length(scope) > 1) {
    likelihood <- likelihood_cache(case)
    paths$backward_aic <- criterion_path(scope, likelihood, AIC)
    paths$forward_aic <- criterion_path(scope, likelihood, AIC, forward = TRUE)
    paths$backward_bic <- criterion_path(scope, likelihood, BIC)
    paths$backward_lr <- likelihood_ratio_path(scope, likelihood)
  }
  if (length(paths)) found$paths <- paths
  found
}

# One optimiser is enough for two variances that are far from zero, and the fit is slow.
insteval_reference <- function() {
  found <- case(NULL, y ~ service * dept + (1 | s) + (1 | d))
  control <- lmerControl("bobyqa", calc.derivs = FALSE, optCtrl = list(rhobeg = 0.02, rhoend = 1e-7))
  fit <- lme4::lmer(as.formula(found$formula), InstEval, REML = FALSE, control = control,
                    start = c(0.3, 0.4))
  c(found, list(nobs = nobs(fit), ml = list(deviance = deviance(fit), variances = variance_rows(fit))))
}

reference <- list()
for (name in names(cases)) {
  message(name)
  reference[[name]] <- reference_for(cases[[name]])
}
reference$insteval <- insteval_reference()
jsonlite::write_json(reference, "reference.json", auto_unbox = TRUE, digits = I(12), pretty = 1,
                     na = "null", null = "null")
