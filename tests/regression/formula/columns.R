# Write tests/data/r_columns.csv: a row for each column of the data, and of each term's matrix.
library(splines)
set.seed(1)
n <- 24
df <- data.frame(
  x = round(rnorm(n), 3), z = round(rnorm(n), 3), w = round(runif(n, 0.1, 0.9), 3),
  k = sample(rep(c(0, 1, 1, 1, 2, 3, 5, 8), 3)), g = rep(c("a", "b", "c"), 8),
  h = rep(c("u", "v"), each = 12), b = rep(c(TRUE, TRUE, FALSE, FALSE), 6),
  Sepal.Length = round(runif(n, 4, 8), 2), yield = round(runif(n, 1, 2), 2)
)
terms <- c(
  "factor(g)", "factor(k)", "as.factor(k)", "as.character(k)", "factor(g, levels=c('c', 'a', 'b'))",
  "ordered(g)", "as.ordered(k)", "ordered(g, levels=c('c', 'a', 'b'))",
  "relevel(factor(g), ref='b')", "relevel(factor(k), ref='3')", "relevel(factor(k), 3)",
  "interaction(g, h)", "x:interaction(g, factor(h))", "interaction(g, h, b)",
  "cut(x, 3)", "cut(k, c(-Inf, 1, 3, Inf))", "as.numeric(b)", "ifelse(x > 0 & z < 1, x^2, 0)",
  "sqrt(w)", "log1p(w)", "expm1(x)", "sin(2 * pi * x)", "cos(x)", "tan(x)", "floor(x)", "sign(x)",
  "ceiling(x)", "I((x - mean(x, na.rm=TRUE)) / sd(x))", "I(x - median(x))", "pmin(x, 0)",
  "pmax(x, z)", "qlogis(w)", "log(w)", "log(w, 2)", "log(w, base=3)", "log(w, yield)", "log10(w)",
  "log2(w)", "exp(x)", "abs(x)", "scale(x)", "scale(x, scale=FALSE)",
  "ns(x, 3)", "ns(x, df=4)", "splines::ns(x, 2)", "ns(x, knots=c(-0.5, 0.5))", "ns(k, 3)",
  "bs(x, 3)", "bs(x, df=5)", "bs(k, df=4)", "bs(x, knots=c(0, 0.5))",
  "poly(x, 2)", "poly(x, 2, raw=TRUE)", "poly(x, degree=3, raw=T)",
  "I(x^2)", "I(k^2)", "I(b^2)", "I(-x^2 / 3 + 2^-k)", "I(x * (10^3))", "log(k^2 + 1)",
  "(x + z + w)^2", "g + x %in% g", "I(g %in% c('a', 'c'))", "I(k %in% c(1, 5))", "I(k %% 2)",
  "I(k %/% 2)", "I(b == TRUE)", "I(!b)", "I(!x > 0 | b & k != 1)", "(x > 0)",
  "Sepal.Length", "log(Sepal.Length)", "I(Sepal.Length^2)", "log(yield)", "df$x", "log(df$w)",
  "df[['x']]"
)
made <- lapply(terms, function(term) {
  columns <- t(model.matrix(as.formula(paste("~", term)), df)[, -1, drop = FALSE])
  cbind(term, signif(columns, 10))
})
data <- cbind(paste0("data:", names(df)), t(sapply(df, as.character)))
write.table(
  do.call(rbind, c(list(data), made)), "tests/data/r_columns.csv",
  sep = ",", quote = 1, row.names = FALSE, col.names = FALSE
)
