# Rscript fit.R COUNTS.csv: Hadwiger's law by nlminb for each population. Prints the seconds, then each deviance.
counts <- read.csv(commandArgs(TRUE)[1])
nodes <- 0.5 + c(-1, 0, 1) * sqrt(0.15)
weights <- c(5, 8, 5) / 18

fit_one <- function(cells) {
  x <- outer(cells$age, nodes, "+")
  shape <- x^-1.5 / sqrt(2 * pi)
  events <- cells$events
  exposure <- cells$exposure
  saturated <- sum(ifelse(events > 0, events * log(events), 0) - events)
  half_deviance <- function(u) {
    p <- exp(u)
    mu <- exposure * drop((shape * exp(-p[2] * (x - p[2])^2 / (2 * p[3]^2 * x))) %*% weights) * p[1] * p[2]^1.5 / p[3]
    saturated + sum(mu - events * log(mu))
  }
  rate <- events / exposure
  mean <- sum(rate * x[, 2]) / sum(rate)
  best <- suppressWarnings(nlminb(log(c(sum(rate), mean, sqrt(sum(rate * (x[, 2] - mean)^2) / sum(rate)))), half_deviance))
  c(2 * best$objective, exp(best$par) * sqrt(diag(solve(optimHess(best$par, half_deviance)))))
}

fit_all <- function() sapply(split(counts, counts$population), fit_one)
seconds <- min(replicate(3, system.time(fit_all())[["elapsed"]]))
cat(seconds, format(fit_all()[1, ], digits = 15), sep = "\n")
