# A fit by spmodel's spglm. Arguments: the family, the data's folder, and where to write the results.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(spmodel))
d <- read.csv(file.path(arguments[2], "fitted.csv"))
new <- read.csv(file.path(arguments[2], "new.csv"))
family <- if (arguments[1] == "binomial") "binomial" else "nbinomial"
# Its Matern is slow, and the exponential is its usual choice.
call <- list(value ~ depth, family, d, "exponential", xcoord = "x", ycoord = "y")

seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 5) {
  seconds <- c(seconds, system.time(fit <- do.call(spglm, call))[["elapsed"]])
}
slope <- c(coef(fit)[["depth"]], sqrt(vcov(fit)["depth", "depth"]))
means <- predict(fit, new, type = "response")
writeLines(sapply(list(seconds, slope, means), paste, collapse = " "), arguments[3])
