# A fit by nlme or spmodel. Arguments: the tool, the problem, its data, where to write the results, and the method.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
d <- read.csv(arguments[3], stringsAsFactors = TRUE)
formula <- reformulate(c("0", grep("^term", names(d), value = TRUE)), "value")

nlme_estimates <- function(fit, beta) {
  correlation <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
  c(beta, correlation[["range"]], fit$sigma^2 * (1 - correlation[["nugget"]]), -2 * logLik(fit))
}

spmodel_estimates <- function(fit) {
  spatial <- coef(fit, type = "spcov")
  c(coef(fit), spatial[["range"]], spatial[["de"]], -2 * logLik(fit))
}

start <- c(diff(range(d$x)) / 10, 0.2)
work <- switch(paste(arguments[1], arguments[2]),
  "nlme survey" = function() {
    fit <- gls(formula, d, correlation = corExp(start, ~ x + y, nugget = TRUE))
    nlme_estimates(fit, coef(fit))
  },
  "nlme moss" = function() {
    # nlme refuses repeated places, so they move by a few millimetres. Its correlation must lie within the
    # innermost group, so the samples' effects are written as a year's.
    d$x <- d$x + 1e-6 * ave(d$x, d$sample, FUN = seq_along)
    d$sample <- factor(ave(as.integer(d$sample), d$year, FUN = function(x) match(x, unique(x))))
    d$duplicate <- factor(ave(as.integer(d$duplicate), d$year, FUN = function(x) match(x, unique(x))))
    random <- list(year = pdBlocked(list(pdIdent(~ sample - 1), pdIdent(~ duplicate - 1))))
    within <- corExp(start, ~ x + y | year, nugget = TRUE)
    fit <- lme(formula, d, random, correlation = within, control = lmeControl(allow.n.lt.q = TRUE))
    nlme_estimates(fit, fixef(fit))
  },
  "spmodel survey" = function() spmodel_estimates(splm(formula, d, "exponential", x, y, estmethod = arguments[5])),
  "spmodel moss" = function() {
    d$year <- factor(d$year)
    spmodel_estimates(splm(formula, d, "exponential", x, y,
      estmethod = arguments[5], random = ~ sample + duplicate, partition_factor = ~year
    ))
  }
)

seconds <- c()
while (length(seconds) < 5 && sum(seconds) < 5) {
  seconds <- c(seconds, system.time(estimates <- work())[["elapsed"]])
}
writeLines(c(paste(format(estimates, digits = 12), collapse = " "), paste(seconds, collapse = " ")), arguments[4])
