# The conception model by deSolve::dede, for delay.py.
# Arguments: the case; a CSV file with a model in each row; the ages since marriage; the tolerance; the top parity.
# Prints the best time in seconds for all the models, then their results.
library(deSolve)
arguments <- commandArgs(trailingOnly = TRUE)
models <- as.matrix(read.csv(arguments[2]))
times <- as.numeric(strsplit(arguments[3], ",")[[1]])
tolerance <- as.numeric(arguments[4])
top <- as.integer(arguments[5])

# Q, the chance of being susceptible, until the first conception that ends in a live birth.
susceptible <- function(model) {
  rho <- model[["fecundability"]]
  theta <- model[["fetal_loss"]]
  c <- model[["after_loss"]]
  slope <- function(t, q, parms) list(rho * (if (t < c) -q else theta * lagvalue(t - c) - q))
  dede(1, times, slope, NULL, rtol = tolerance, atol = tolerance)[, 2]
}

# Q at each parity, and the live conceptions so far at each but the top one.
parity <- function(model) {
  rho <- model[["fecundability"]]
  theta <- model[["fetal_loss"]]
  c <- model[["after_loss"]]
  d <- model[["gestation"]] + model[["postpartum"]]
  q <- seq_len(top)
  slope <- function(t, y, parms) {
    change <- -y[q]
    if (t >= c) change <- change + theta * lagvalue(t - c, q)
    if (t >= d) change <- change + (1 - theta) * c(0, lagvalue(t - d, q[-top]))
    list(rho * c(change, (1 - theta) * y[q]))
  }
  ends <- c(0, times - model[["gestation"]])
  reached <- dede(c(1, numeric(2 * top - 1)), ends, slope, NULL, rtol = tolerance, atol = tolerance, maxsteps = 1e6)
  -diff(c(1, reached[2, 1 + top + q], 0))
}

seconds <- Inf
for (i in 1:3) {
  seconds <- min(seconds, system.time(results <- apply(models, 1, get(arguments[1])))[["elapsed"]])
}
cat(sprintf("%.17g", c(seconds, results)), sep = "\n")
