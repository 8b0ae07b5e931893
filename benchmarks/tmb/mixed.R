# Time glmmTMB on one model. Arguments: a CSV file, a formula, a family, whether to use REML, and how many runs.
suppressMessages(library(glmmTMB))
given <- commandArgs(trailingOnly = TRUE)
data <- read.csv(given[1])
seconds <- Inf
for (run in seq_len(as.integer(given[5]))) {
  taken <- system.time(
    fit <- suppressWarnings(glmmTMB(as.formula(given[2]), data, family = given[3], REML = as.logical(given[4])))
  )
  seconds <- min(seconds, taken[["elapsed"]])
}
cat(sprintf('{"seconds": %.4f, "log_likelihood": %.6f}\n', seconds, -fit$fit$objective))
