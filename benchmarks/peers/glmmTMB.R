# A fit by glmmTMB. Arguments: the problem, its data, and where to write the times and estimates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(glmmTMB))
d <- read.csv(arguments[2], stringsAsFactors = TRUE)
work <- switch(arguments[1],
  salamanders = function() glmmTMB(count ~ mined + (1 | site), d, poisson, ziformula = ~mined),
  wrens = function() glmmTMB(count ~ I(year - 2004) + (1 | route) + (1 | year), d, nbinom2)
)

seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 20) {
  seconds <- c(seconds, system.time(table <- do.call(rbind, coef(summary(fit <- work()))))[["elapsed"]])
}
scales <- c(unlist(VarCorr(fit)$cond), if (arguments[1] == "wrens") sigma(fit))
writeLines(sapply(list(seconds, table[, 1], table[, 2], scales), paste, collapse = " "), arguments[3])
