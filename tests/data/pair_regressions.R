# Prints the values of the "pair_regressions.R" cases in reference.json. Run from this folder.
suppressMessages({library(clubSandwich); library(metafor)})
options(digits = 13)
rows <- read.csv("sim_villages.csv")
by_arm <- function(f, column = "y") tapply(rows[[column]], list(rows$pair, rows$treat), f)
n <- by_arm(length)
pairs <- data.frame(
  effect = by_arm(mean)[, 2] - by_arm(mean)[, 1], v = rowSums(by_arm(var) / n), w = rowSums(n),
  number = 1:16, third = factor(1:16 %% 3)
)
fit <- lm(effect ~ number + third, pairs, weights = w)
v <- vcovCR(fit, cluster = pairs$number, type = "CR2")
print(as.list(coef_test(fit, v))[c("beta", "SE", "df_Satt")])
print(as.list(Wald_test(fit, constrain_zero(2:4), v, test = "HTZ")))
control <- list(threshold = 1e-12, maxiter = 1000)
for (method in c("DL", "ML", "REML")) {
  meta <- rma(effect, v, mods = ~number, data = pairs, method = method, control = control)
  print(list(method, c(meta$beta), meta$se, meta$tau2, meta$QE, c(logLik(meta))))
}
print(c(packageVersion("clubSandwich"), packageVersion("metafor")))
