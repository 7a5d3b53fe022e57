# Usage: Rscript lme4.R data.csv formula link
# Prints the fixed effects, their errors, their sandwich by the coarsest factor, and each sd.
suppressMessages(library(lme4))
given <- commandArgs(TRUE)
data <- read.csv(given[1])
formula <- as.formula(given[2])
if (given[3] == "identity") {
  fit <- lmer(formula, data)
} else {
  # Laplace's approximation is poor on a few binary rows. Quadrature takes one factor only.
  points <- if (lengths(regmatches(given[2], gregexpr("|", given[2], fixed = TRUE))) == 1) 25 else 1
  family <- if (given[3] == "log") poisson else binomial
  fit <- glmer(formula, data, family, nAGQ = points)
}
factors <- getME(fit, "flist")
cluster <- factors[[which.min(sapply(factors, nlevels))]]
residuals <- (getME(fit, "y") - fitted(fit)) * weights(fit) / sigma(fit)^2
bread <- as.matrix(vcov(fit))
scores <- rowsum(getME(fit, "X") * residuals, cluster) %*% bread
sandwich <- sqrt(colSums(scores^2) * nlevels(cluster) / (nlevels(cluster) - 1))
for (row in list(fixef(fit), sqrt(diag(bread)), sandwich)) cat(signif(row, 5), "\n")
parts <- subset(as.data.frame(VarCorr(fit)), is.na(var2) & grp != "Residual")
names <- sprintf("sd(%s | %s)", sub("(Intercept)", "1", parts$var1, fixed = TRUE), parts$grp)
cat(sprintf("%s\t%g\n", names, signif(parts$sdcor, 5)), sep = "")
