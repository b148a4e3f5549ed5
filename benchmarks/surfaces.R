# Rscript surfaces.R COUNTS.csv: Lee-Carter by gnm, with the ages eliminated for speed. Prints the best seconds and the deviance.
suppressMessages(library(gnm))
counts <- transform(read.csv(commandArgs(TRUE)[1]), age = factor(age), Year = factor(Year))
set.seed(1)
fit_one <- function() suppressWarnings(
  gnm(events ~ Mult(age, Year), eliminate = age, offset = log(exposure), family = poisson, data = counts, verbose = FALSE)
)
seconds <- min(replicate(3, system.time(fit_one())[["elapsed"]]))
cat(seconds, format(deviance(fit_one()), digits = 10), sep = "\n")
