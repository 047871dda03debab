# Writes model_matrix.json, which tests/test_r_formulas.py reads: Rscript model_matrix.R
library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))
set.seed(1)
n <- 48
data <- data.frame(
  X = round(rnorm(n), 2), Z = round(runif(n, -3, 3), 2), W = round(exp(rnorm(n)), 2) + 0.01,
  k = sample(rep(0:5, 8)), g = sample(rep(c("a", "b", "c"), 16)), h = rep(c("u", "v"), 24),
  L = sample(rep(c(TRUE, FALSE), 24)), M = sample(rep(c(TRUE, FALSE, FALSE), 16)),
  s = sample(rep(c("10", "2", "35"), 16)), e = sample(rep(c("none", "primary", "degree"), 16)),
  H = (0:47) / 20 - 1.15
)
data$H <- round(data$H, 2)
typed <- transform(
  data,
  e = ordered(e, c("none", "primary", "secondary", "degree")), f = factor(g, c("c", "a", "b"))
)

# Each of these is one column, which must have R's values.
values <- c(
  "log(W, 10)", "log(W, base = 3)", "log(base = 2, x = W)", "round(X, 1)", "round(H, digits = 1)",
  "round(100 * X, -1)", "round(k / 2)", "trunc(Z)", "as.integer(Z)", "pmin(X, Z, 0)",
  "I(X * k %% 2)", "I(-k %% 4)", "I(7 / 2 %% 3 * X)", "I(k %% 4 ^ 2 + Z %% 2)", "I(X * k %/% 2)",
  "I(-k %/% 2)", "I(Z %/% 0.5)", "I(-X^2)", "I(2^-k)", "I(k * 2L)",
  "I(k %in% c(1, 2))", "I(k %in% 2:4)", "I(k %in% -1:1)", "I(k %% 3 %in% c(0, 2))",
  "I(!k %in% c(1, 2))", "I(X * k %in% 1)", "I(g %in% c('a', 'c'))", "I(s %in% c(2, 10))",
  "I(k %in% seq(0, 4, by = 2))", "I(!(k == 1 | k == 2))", "I(k == 1 | k == 2 & L)", "I(!L & M)",
  "I(!L | !M)", "I(X * !L)", "I(X + !k > 2)", "I(!!L)", "xor(L, M)", "as.logical(k)", "I(L == T)",
  "I(M != FALSE)", "I(L + M)", "I(X < Inf & X > 0)", "pmax(X, -Inf)", "sin(pi * X)",
  "I(X - mean(X) + Z * mean(W))", "I(X > median(X))", "I(X / sd(X, na.rm = TRUE))", "I(X * var(Z))",
  "I((X - min(X)) / (max(X) - min(X)))", "I(W / sum(W))", "I(X > quantile(X, 0.75))",
  "I(X * quantile(W, 0.3))", "I(X * quantile(W, probs = 0.3, type = 6))",
  "as.numeric(L)", "as.numeric(s)", "as.numeric(f)", "as.numeric(e)", "as.numeric(factor(e))",
  "as.numeric(factor(g))", "as.numeric(as.character(factor(k)))", "as.numeric(relevel(f, 'b'))",
  "as.numeric(relevel(f, ref = 2))", "as.numeric(factor(g, levels = c('b', 'c', 'a')))",
  "as.numeric(interaction(g, h))", "as.numeric(cut(X, 4))", "cut(Z, -3:3, labels = FALSE)",
  "I(e >= 'secondary')", "I('primary' < e)", "I(e <= 'none')",
  "I(ordered(g, levels = c('b', 'c', 'a')) > 'b')", "I(cut(k, c(-1, 2, Inf)) == '(2,Inf]')",
  "ifelse(L, X, 0)", "ifelse(test = X > 0, yes = T, no = F)", "I(ifelse(L, 'x', g) == 'a')",
  "is.na(ifelse(k == 0, NA, k))", "scale(X)", "scale(W, center = FALSE)", "scale(X, TRUE, F)"
)
# These must span the same columns as R's.
spans <- c(
  "factor(k)", "as.factor(k) * X", "factor(k > 2):X", "factor(g, labels = c('x', 'y', 'x'))",
  "relevel(factor(k), ref = '3')", "interaction(g, h)", "interaction(g, L, drop = TRUE):X", "e",
  "cut(X, 3)", "cut(X, c(-Inf, 0, Inf))", "cut(k, c(5, -1, 2))", "cut(k, c(0, 2, 6), right = F)",
  "cut(X, quantile(X), include.lowest = TRUE)", "cut(k, c(0, 3, 5), right = F, include.lowest = T)",
  "cut(X, c(-Inf, quantile(X, 1:2 / 3), Inf), labels = c('low', 'mid', 'high'))",
  "cut(Z, seq(-3, 3, length.out = 4))", "ifelse(X > 0, 'high', 'low')",
  "ifelse(X > 1, 'high', ifelse(X > 0, 'mid', 'low')):Z", "ifelse(L, g, 0)",
  "L:X", "X + L:X", "L * X", "L:M", "L:M:X", "L + L:M", "L:g", "I(k > 2):X", "I(!L):X", "L / X",
  "is.na(ifelse(L, NA, 1)):X", "ifelse(X > 0, TRUE, FALSE):Z", "as.numeric(L):X",
  "g * h", "g:h", "g:h:X", "g / h", "(g + h) / X", "h %in% g", "g + X %in% g", "X %in% (g + h)",
  "(X + g + L)^2", "(X + Z + W)^3 - X:Z", "g * h * L - g:h:L", "0 + g", "X * Z - 1",
  "poly(X, 3)", "poly(X, 2, raw = T):g", "ns(X)", "ns(X, 3)", "ns(X, df = 4):h",
  "ns(X, knots = c(0.5, -0.5))", "ns(Z, df = 3, Boundary.knots = c(-2, 2))",
  "ns(X, df = 3, intercept = TRUE):h", "bs(X, df = 5)", "bs(X, 4):h", "bs(X, knots = c(1, -1))",
  "bs(X, knots = 0, degree = 1)", "bs(X, knots = quantile(X, c(0.6, 0.3)))",
  "bs(Z, df = 4, Boundary.knots = c(-2, 2))"
)
# These must have R's names for their levels.
names <- c(
  "cut(X, 3)", "cut(1000 * W, 3)", "cut(X, c(-Inf, 0, Inf))", "interaction(g, h)",
  "cut(k, c(0, 2, 5), include.lowest = TRUE)", "cut(k, c(0, 2, 6), right = FALSE)"
)

quoted <- function(x) paste0('"', x, '"')
listed <- function(x) paste0("[", paste(x, collapse = ","), "]")
entries <- function(keys, f) {
  paste0("{\n", paste0(quoted(keys), ":", vapply(keys, f, ""), collapse = ",\n"), "\n}")
}
column <- function(x) {
  listed(if (is.character(x)) quoted(x) else if (is.logical(x)) tolower(x) else signif(x, 12))
}
columns <- function(terms) {
  m <- suppressWarnings(model.matrix(as.formula(paste("~", terms)), typed))
  stopifnot(nrow(m) == n)
  listed(apply(m[, colnames(m) != "(Intercept)", drop = FALSE], 2, column))
}
writeLines(paste0(
  '{"version":', quoted(R.version.string),
  ',\n"data":', entries(colnames(data), function(key) column(data[[key]])),
  ',\n"values":', entries(values, columns),
  ',\n"spans":', entries(spans, columns),
  ',\n"names":', entries(names, function(text) column(levels(eval(parse(text = text), typed)))),
  "}"
), "model_matrix.json")
