# Rscript panel.R VISITS.csv: prints the seconds that msm takes, and -2 log L.
visits <- read.csv(commandArgs(TRUE)[1])
start <- rbind(c(0, 0.25, 0, 0.25), c(0.166, 0, 0.166, 0.166), c(0, 0.25, 0, 0.25), c(0, 0, 0, 0))
fit <- function() msm::msm(state ~ years, subject = PTNUM, data = visits, qmatrix = start, deathexact = 4)
best <- fit()
cat(min(replicate(5, system.time(fit())[["elapsed"]])), format(best$minus2loglik, digits = 12), sep = "\n")
