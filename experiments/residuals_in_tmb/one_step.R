# one_step.R TEMPLATE CASE.json OUT.csv: TMB's residuals with its default inner optimiser, and with one that may not
# give up early (tol10 ends it when ten steps together gain under 0.001).
suppressMessages(library(TMB))
args <- commandArgs(trailingOnly = TRUE)
build <- file.path(tools::R_user_dir("tmb_refit", "cache"), tools::md5sum(args[1]))
dir.create(build, recursive = TRUE, showWarnings = FALSE)
file.copy(args[1], build)
setwd(build)
if (!file.exists(dynlib("one_step"))) compile("one_step.cpp", "-O2 -g0", framework = "TMBad")
dyn.load(dynlib("one_step"))
case <- jsonlite::fromJSON(args[2])
case$start$missing <- as.numeric(case$start$missing)
residuals_with <- function(control) {
  model <- MakeADFun(case$data, case$start, random = c("logN", "logF", "missing"), DLL = "one_step",
                     inner.control = control, silent = TRUE)
  model$fn(model$par)
  oneStepPredict(model, "observed", "keep", discrete = FALSE, trace = FALSE)$residual
}
write.csv(data.frame(default = residuals_with(list(maxit = 1000)),
                     persistent = residuals_with(list(maxit = 5000, tol10 = 0))), args[3], row.names = FALSE)
