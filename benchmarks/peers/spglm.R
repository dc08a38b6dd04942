# A fit by spmodel's spglm. Arguments: the family, the data's folder, where to write the results, and the most seconds.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(spmodel))
d <- read.csv(file.path(arguments[2], "fitted.csv"))
new <- read.csv(file.path(arguments[2], "new.csv"))
family <- if (arguments[1] == "binomial") "binomial" else "nbinomial"
limit <- as.numeric(arguments[4])
set.seed(1)
# Its Matern is slow, and the exponential is its usual choice. Large data are split into groups, as it advises.
call <- list(value ~ depth, family, d, "exponential", xcoord = "x", ycoord = "y", local = nrow(d) > 3000)

seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 5) {
  started <- proc.time()[["elapsed"]]
  setTimeLimit(elapsed = limit)
  fit <- tryCatch(do.call(spglm, call), error = function(error) {
    if (proc.time()[["elapsed"]] - started < limit) stop(error) else quit()
  })
  setTimeLimit()
  seconds <- c(seconds, proc.time()[["elapsed"]] - started)
}
slope <- c(coef(fit)[["depth"]], sqrt(vcov(fit)["depth", "depth"]))
means <- predict(fit, new, type = "response", local = nrow(d) > 3000)
writeLines(sapply(list(seconds, slope, means), paste, collapse = " "), arguments[3])
