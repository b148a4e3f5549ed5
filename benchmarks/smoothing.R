# Rscript smoothing.R COUNTS.csv K: mgcv's REML for each population. Prints the seconds, then each fitted rate.
suppressMessages(library(mgcv))
counts <- read.csv(commandArgs(TRUE)[1])
k <- as.integer(commandArgs(TRUE)[2])
fit_one <- function(cells) {
  fit <- gam(events ~ s(age, k = k) + offset(log(exposure)), family = poisson, data = cells, method = "REML")
  fitted(fit) / cells$exposure
}
seconds <- system.time(rates <- lapply(split(counts, counts$population), fit_one))[["elapsed"]]
cat(seconds, unlist(rates), sep = "\n")
