# The delta-lognormal index of four ages by mgcv: CPU seconds for the data, and for one bootstrap replicate.
suppressMessages(library(mgcv))
folder <- commandArgs(trailingOnly = TRUE)[1]
hauls <- subset(read.csv(file.path(folder, "hauls.csv")), Year >= 2011 & Year <= 2015)
hauls <- transform(hauls, Year = factor(Year), Ship = factor(Ship), dum = 1)
points <- merge(read.csv(file.path(folder, "grid.csv")), data.frame(Year = levels(hauls$Year)))
points <- transform(points, HaulDur = 30, dum = 0, TimeShotHour = mean(hauls$TimeShotHour))

part <- function(left, k, family, rows) {
  right <- "Year + s(lon, lat, k = %d, bs = 'ts') + s(Ship, bs = 're', by = dum) + s(Depth, bs = 'ts', k = 6) +
    s(TimeShotHour, bs = 'cc', k = 6) + offset(log(HaulDur))"
  fit <- gam(as.formula(paste(left, "~", sprintf(right, k))), family, rows, method = "ML", gamma = 1.4,
             knots = list(TimeShotHour = seq(0, 24, length = 6)))
  list(eta = predict(fit, transform(points, Ship = rows$Ship[1])), scale = fit$sig2)
}

index <- function(rows) {
  sapply(1:4, function(age) {
    rows$y <- rows[[paste0("cod", age)]]
    present <- part("y > 0.01", 30, binomial(), rows)
    positive <- part("log(y)", 50, gaussian(), subset(rows, y > 0.01))
    tapply(plogis(present$eta) * exp(positive$eta + positive$scale / 2), points$Year, sum)
  })
}

resampled <- function() hauls[unlist(lapply(split(seq_len(nrow(hauls)), hauls$Year), sample, replace = TRUE)), ]
cpu <- function(work) sum(system.time(work)[1:2])
set.seed(1)
cat(sprintf('{"fit": %f, "replicate": %f}\n', cpu(index(hauls)), cpu(for (i in 1:3) index(resampled())) / 3))
