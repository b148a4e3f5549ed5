# Person-years by survival::pyears, for tabulate.py.
# Arguments: a file of doubles, column after column; the number of rows; then NAME=EDGE,EDGE,... for each clock.
# Prints the best time in seconds, then the events and the person-years of every cell.
library(survival)
arguments <- commandArgs(trailingOnly = TRUE)
columns <- c("parity", "age", "year", "since_birth", "length", "event")
rows <- as.integer(arguments[2])
episodes <- as.data.frame(matrix(readBin(arguments[1], "double", rows * length(columns)), rows))
names(episodes) <- columns
episodes$parity <- factor(episodes$parity)

clocks <- sub("(.*)=(.*)", "tcut(\\1, c(\\2))", arguments[-(1:2)])
formula <- reformulate(c("parity", clocks), response = quote(Surv(length, event)))
seconds <- Inf
for (i in 1:4) {
  seconds <- min(seconds, system.time(table <- pyears(formula, episodes, scale = 1))[["elapsed"]])
}
cat(sprintf("%.17g", c(seconds, table$event, table$pyears)), sep = "\n")
