# Draws formulas at random and writes R's model matrix of each, in short:  Rscript r_designs.R
#
# A matrix is stored as its number of rows and, for each column, the sum of its values times
# sin(row number), which changes with any value and with the rows that are kept.
library(splines)
set.seed(1)
n <- 36
gappy <- function(values, count) replace(values, sample(n, count), NA)
data <- data.frame(
  y = round(rnorm(n), 2), a = sample(1:12, n, TRUE), b = sample(-8:14, n, TRUE) / 2,
  x = sample(10:999, n) / 64, has = sample(0:1, n, TRUE), m = gappy(sample(0:9, n, TRUE), 6),
  u = gappy(sample(-9:9, n, TRUE) / 4, 5), g = sample(c("p", "q", "r"), n, TRUE),
  h = gappy(sample(c("s", "t", "v"), n, TRUE), 4), flag = gappy(sample(c(TRUE, FALSE), n, TRUE), 4)
)

pick <- function(...) { options <- c(...); options[sample(length(options), 1)] }
# Fills each N with a number, L with a condition, F with a factor and X with a column of distinct
# values. Brackets are left out at random, so that precedence decides.
fill <- function(template, depth) {
  parts <- strsplit(template, "(?<=\\W)(?=[NLFX]\\b)|(?<=\\b[NLFX])(?=\\W)", perl = TRUE)[[1]]
  paste(sapply(parts, function(part) {
    if (!part %in% c("N", "L", "F", "X")) return(part)
    text <- switch(part, N = number, L = condition, F = level, X = spread)(depth - 1)
    if (part %in% c("N", "L") && grepl(" ", text) && runif(1) < 0.4) paste0("(", text, ")") else text
  }), collapse = "")
}
number <- function(depth) {
  if (depth <= 0) return(pick("a", "b", "x", "has", "m", "u", "a", "b", "2", "3L", "1.5"))
  fill(pick(
    "N", "N + N", "N - N", "N * N", "N / 4", "-N", "N^2", "2^-has", "N %% 3", "N %/% 2",
    "N * N %% 4", "(L) * N", "(L) + (L)", "(L) - (L)", "ifelse(L, N, N)", "ifelse(L, N, NA)",
    "pmax(N, N, a)", "pmin(N, m, na.rm=TRUE)", "abs(N)", "sqrt(N)", "as.numeric(L)", "exp(L)",
    "sign(N)", "trunc(N)", "as.integer(N)", "floor(N)", "atan(N)", "asin(u)", "plogis(N)"
  ), depth)
}
condition <- function(depth) {
  if (depth <= 0) return(pick("flag", "g == 'p'", "h != 't'", "is.na(m)", "a > 6", "u <= 0"))
  fill(pick(
    "N > N", "N <= N", "N == N", "N != N", "L & L", "L | L", "!L", "L & !L", "L | L & L",
    "has & L", "L | m", "!N", "is.na(N)", "N %in% c(1, 2, 4)", "N %in% 2:6", "m %in% c(1, NA)",
    "h %in% c('s', 'v')", "xor(L, L)", "ifelse(L, L, L)", "(L) == (L)", "is.finite(N)"
  ), depth)
}
spread <- function(depth) pick("x", "x", "log(x)", "x + m", "x * (u + 3)", "ifelse(is.na(m), x, x - m)")
level <- function(depth) {
  fill(pick(
    "g", "h", "factor(has)", "relevel(factor(g), ref='q')", "relevel(factor(a %% 3), ref=3)",
    "ordered(g)", "ordered(h, levels=c('v', 's', 't'))", "factor(has, labels=c('no', 'yes'))",
    "factor(g, c('r', 'p', 'q'), c('one', 'two', 'one'))", "factor(a %/% 5, levels=2:0)",
    "C(factor(g), contr.sum)", "C(factor(h), contr.helmert)", "C(factor(g), contr.SAS)",
    "C(factor(g), contr.treatment(3, base=2))", "interaction(has, L)", "interaction(g, has)",
    "cut(X, 3)", "cut(a, c(0, 3, 7, Inf))", "cut(m, seq(0, 9, by=3), right=FALSE)",
    "cut(m, c(0, 4, 9), c('low', 'high'), include.lowest=TRUE)", "ifelse(L, 'no', h)",
    "cut(x, quantile(x, (0:3) / 3), include.lowest=TRUE)", "cut(X, 3, ordered_result=TRUE)"
  ), depth)
}
basis <- function(depth) {
  fill(pick(
    "ns(X, df=3)", "ns(X, 1)", "ns(x, knots=c(5, 9))", "ns(x, 4, Boundary.knots=c(2, 12))",
    "bs(X, df=5)", "poly(X, 3)", "poly(X, a, degree=2)", "poly(a, b, u, degree=2, raw=TRUE)",
    "scale(X, scale=FALSE)", "scale(X, center=2, scale=3)", "scale(X, center=FALSE, scale=TRUE)",
    "scale(X, center=TRUE, scale=TRUE)", "I((X - mean(x)) / sd(x))", "I(x > median(x))",
    "cbind(a + N, b)", "cut(X, 4, labels=FALSE)"
  ), depth)
}
term <- function() {
  depth <- sample(1:3, 1)
  switch(pick("number", "number", "condition", "bracketed", "bracketed", "level", "basis"),
    number = paste0("I(", number(depth), ")"), condition = paste0("I(", condition(depth), ")"),
    bracketed = paste0("(", fill(pick("N > N", "N - N < N", "N > N & L", "L | N < N", "!L"), depth), ")"),
    level = level(2), basis = basis(2)
  )
}

# NULL where R has no finite design, or where a term is constant or splits the rows by rounding.
summarised <- function(text) {
  frame <- model.frame(as.formula(text), data)
  # The transforms are to learn from the complete rows alone.
  rows <- rownames(frame)
  frame <- model.frame(as.formula(text), data[rows, ], drop.unused.levels = TRUE)
  design <- model.matrix(terms(frame), frame)
  varies <- sapply(frame, function(values) NROW(unique(values)) > 1)
  if (!identical(rownames(frame), rows) || length(rows) < 15) return(NULL)
  if (!all(varies) || !all(is.finite(design)) || max(abs(design)) > 1e6) return(NULL)
  sums <- sort(colSums(design * sin(as.numeric(rows))))
  data.frame(formula = text, rows = length(rows), sums = paste(sprintf("%.9g", sums), collapse = " "))
}
cases <- list()
while (length(cases) < as.numeric(Sys.getenv("CASES", 400))) {
  text <- paste("y ~", pick(term(), paste(term(), "+", term()), paste(term(), "*", pick("b", "g"))))
  cases[[text]] <- tryCatch(suppressWarnings(summarised(text)), error = function(error) NULL)
}
write.csv(data, "r_designs_data.csv", row.names = FALSE, na = "")
out <- file("r_designs.csv", "w")
writeLines(sprintf("# %s; %d cases", R.version.string, length(cases)), out)
write.csv(do.call(rbind, cases), out, row.names = FALSE)
close(out)
