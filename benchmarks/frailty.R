# Rscript frailty.R LIVES.csv: prints the seconds that coxph takes, and the variance of the frailty.
library(survival)
lives <- read.csv(commandArgs(TRUE)[1])
formula <- Surv(length, event) ~ urban + frailty(id, eps = 1e-9)
seconds <- system.time(fit <- coxph(formula, lives, ties = "breslow", outer.max = 50))[["elapsed"]]
cat(seconds, fit$history[[1]]$theta, sep = "\n")
