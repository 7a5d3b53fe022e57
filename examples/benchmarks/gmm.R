# Time gmm::getLamb on a row-major matrix of doubles. Arguments: file, n, d, seconds.
# Prints the seconds for one solve, then lambda.
suppressMessages(library(gmm))
arguments <- commandArgs(trailingOnly = TRUE)
n <- as.integer(arguments[2])
d <- as.integer(arguments[3])
g <- matrix(readBin(arguments[1], "double", n * d), n, d, byrow = TRUE)
solve_once <- function() getLamb(g, rep(0, d), type = "ET")$lambda
batch <- function(count) system.time(for (i in seq_len(count)) solve_once())[["elapsed"]] / count
count <- 1
while (batch(count) * count < as.numeric(arguments[4])) count <- 2 * count
cat(format(c(min(replicate(5, batch(count))), solve_once()), digits = 15), "\n")
