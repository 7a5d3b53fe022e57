# Usage: Rscript marginaleffects.R data.csv formula link factors contrast
# Prints a line for each average effect, each term's joint test, and the contrast.
# The columns .weight and .group, if the data have them, are sampling weights and clusters.
suppressMessages({library(marginaleffects); library(splines)})
invisible(Sys.setlocale("LC_COLLATE", "C"))
given <- commandArgs(TRUE)
data <- read.csv(given[1], stringsAsFactors = TRUE)
for (name in strsplit(given[4], " ")[[1]]) data[[name]] <- factor(data[[name]])
if (is.null(data$.weight)) data$.weight <- 1
formula <- as.formula(given[2])
family <- switch(given[3], identity = gaussian(), log = poisson(), binomial(given[3]))
if (grepl("|", given[2], fixed = TRUE)) {
  linear <- given[3] == "identity"
  fit <- if (linear) lme4::lmer(formula, data) else lme4::glmer(formula, data, family, nAGQ = 25)
  beta <- lme4::fixef(fit)
  V <- as.matrix(vcov(fit))
} else {
  fit <- glm(formula, family, data, weights = .weight)
  beta <- coef(fit)
  V <- sandwich::vcovHC(fit, "HC3")
  if (!is.null(data$.group)) V <- sandwich::vcovCL(fit, data$.group, type = "HC3")
}
line <- function(...) cat(paste(..., sep = "\t"), sep = "\n")

labels <- attr(terms(fit), "term.labels")
slopes <- avg_slopes(fit, variables = all.vars(reformulate(labels)), newdata = data, vcov = V, wts = ".weight")
level <- ifelse(slopes$contrast %in% c("dY/dX", "1 - 0"), "", sub(" - .*", "", slopes$contrast))
line("effects", paste0(slopes$term, level), slopes$estimate, slopes$std.error)

terms <- c("Intercept", labels)
for (k in unique(owner <- attr(model.matrix(fit), "assign"))) {
  rows <- diag(length(beta))[owner == k, , drop = FALSE]
  test <- car::linearHypothesis(fit, rows, vcov. = V, test = "Chisq")
  line("anova", terms[k + 1], test$Chisq[2], test$Df[2])
}

names(beta) <- make.names(sub("(Intercept)", "b0", names(beta), fixed = TRUE))
contrast <- car::deltaMethod(beta, given[5], vcov. = unname(V))
line("contrast", given[5], contrast$Estimate, contrast$SE)
