# Turns R's results into named numbers, under metafuse's names. A field unit.x is the natural
# unit of x, below which differences in x are not magnified.

Sys.setlocale("LC_COLLATE", "C")
options(warn = -1)

numbers <- function(...) lapply(Filter(length, c(...)), as.numeric)

with_unit <- function(values, unit) {
  values <- Filter(length, values)
  c(values, setNames(rep(list(unit), length(values)), sprintf("unit.%s", names(values))))
}

effect_fields <- function(es) {
  numbers(with_unit(list(yi = es$yi), sqrt(es$vi)), with_unit(list(vi = es$vi), 0))
}

term_fields <- function(fit) {
  numbers(
    with_unit(list(estimate = fit$beta, se = fit$se, ci_lb = fit$ci.lb, ci_ub = fit$ci.ub), fit$se),
    list(statistic = fit$zval, pval = fit$pval)
  )
}

likelihood_fields <- function(fit) {
  setNames(as.list(fitstats(fit)), c("loglik", "deviance", "AIC", "BIC", "AICc"))
}

rma_fields <- function(fit) {
  numbers(
    term_fields(fit),
    with_unit(list(tau2 = fit$tau2, se_tau2 = fit$se.tau2), median(fit$vi)),
    with_unit(list(I2 = fit$I2, R2 = fit$R2), 100),
    fit[c("k", "p", "H2", "QE", "QEp", "QM", "QMp")],
    list(df = rep(if (is.na(fit$ddf)) Inf else fit$ddf, fit$p)),
    likelihood_fields(fit)
  )
}

prefixed <- function(prefix, result, names, unit) {
  values <- lapply(names, function(name) result[[name]])
  with_unit(setNames(values, paste0(prefix, ".", sub(".", "_", names, fixed = TRUE))), unit)
}

study_fields <- function(fit) {
  unit <- sqrt(median(fit$vi))
  limits <- c("pred", "se", "ci.lb", "ci.ub", "pi.lb", "pi.ub")
  numbers(
    rma_fields(fit),
    list(weight = weights(fit), residuals.z = rstandard(fit)$z),
    prefixed("predict", predict(fit), limits, unit),
    if (is.null(fit$weights)) prefixed("blup", blup(fit), c("pred", "se", "pi.lb", "pi.ub"), unit),
    prefixed("residuals", rstandard(fit), c("resid", "se"), unit)
  )
}

confint_fields <- function(fit) {
  found <- confint(fit, control = list(tol = 1e-14, maxiter = 1e4, tau2.max = 1e5))$random
  numbers(
    with_unit(list(tau2 = found[1, -1]), median(fit$vi)),
    with_unit(list(tau = found[2, -1]), sqrt(median(fit$vi))),
    with_unit(list(I2 = found[3, -1]), 100),
    list(H2 = found[4, -1])
  )
}

count_fields <- function(fit) {
  tests <- c("CO", "COp", "MH", "MHp", "BD", "BDp", "TA", "TAp")
  numbers(
    term_fields(fit),
    with_unit(list(I2 = fit$I2), 100),
    fit[c("k", "H2", "QE", "QEp")],
    Filter(function(x) length(x) && !is.na(x), unclass(fit)[tests]),
    list(weight = weights(fit)),
    effect_fields(list(yi = fit$yi, vi = fit$vi)),
    likelihood_fields(fit)
  )
}

# The conditional likelihood of eq. 6.5 and 6.6 of Cunen and Hjort (2021), summed over the whole
# of each table's support with R's own hypergeometric density.
conditional_fields <- function(a, n1, c, n2) {
  law <- function(i, psi) {
    u <- max(0, a[i] + c[i] - n2[i]):min(n1[i], a[i] + c[i]) - a[i]
    logp <- dhyper(u + a[i], n1[i], n2[i], a[i] + c[i], log = TRUE) + psi * u
    logp <- logp - max(logp)
    p <- exp(logp) / sum(exp(logp))
    c(logp[u == 0] - log(sum(exp(logp))), -sum(p * u), sum(p * (u - sum(p * u))^2))
  }
  total <- function(psi) rowSums(sapply(seq_along(a), law, psi = psi))
  root <- function(f, from, to) uniroot(f, c(from, to), tol = 1e-14)$root
  estimate <- root(function(psi) total(psi)[2], -15, 15)
  best <- total(estimate)
  gap <- function(psi) 2 * (best[1] - total(psi)[1]) - qchisq(0.95, 1)
  z <- sign(estimate) * sqrt(2 * (best[1] - total(0)[1]))
  numbers(
    term_fields(list(
      beta = estimate, se = 1 / sqrt(best[3]), zval = z, pval = 2 * pnorm(-abs(z)),
      ci.lb = root(gap, -20, estimate), ci.ub = root(gap, estimate, 20)
    )),
    list(loglik = best[1])
  )
}

# Eq. 6.3 of the same paper, by multiplying out the tables' probability polynomials at each psi.
optimal_fields <- function(a, n1, c, n2) {
  mid_p <- function(psi) {
    total <- 1
    for (i in seq_along(a)) {
      u <- 0:(a[i] + c[i])
      p <- dhyper(u, n1[i], n2[i], a[i] + c[i]) * exp(psi * (u - a[i]))
      total <- as.vector(rowsum(c(outer(total, p / sum(p))), c(outer(seq_along(total), u, "+"))))
    }
    weights <- (sign(seq_along(total) - 1 - sum(a)) + 1) / 2
    c(sum(total * weights), sum(total * (1 - weights)))
  }
  root <- function(q) uniroot(function(psi) mid_p(psi)[1] - q, c(-4, 4), tol = 1e-14)$root
  numbers(list(
    estimate = root(0.5), ci_lb = root(0.025), ci_ub = root(0.975), pval = 2 * min(mid_p(0))
  ))
}

# The profile likelihood of the treatment effect in a GLM with an intercept for each study.
glm_profile_fields <- function(events, rest, family) {
  k <- length(events) / 2
  study <- factor(rep(1:k, 2))
  treated <- rep(1:0, each = k)
  rates <- family$family == "poisson"
  y <- if (rates) events else cbind(events, rest)
  base <- if (rates) log(rest) else 0
  control <- glm.control(1e-14, 500)
  full <- glm(y ~ 0 + treated + study, family, offset = base + 0 * treated, control = control)
  held <- function(psi) {
    start <- coef(full)[-1] + (family$link == "identity") * max(coef(full)[1] - psi, 0)
    glm(y ~ 0 + study, family, offset = base + psi * treated, start = start, control = control)
  }
  gap <- function(psi) deviance(held(psi)) - deviance(full) - qchisq(0.95, 1)
  estimate <- coef(full)[[1]]
  se <- sqrt(vcov(full)[1, 1])
  limit <- function(side) uniroot(gap, sort(estimate + side * se * c(1, 3)), tol = 1e-14)$root
  numbers(with_unit(list(estimate = estimate, ci_lb = limit(-1), ci_ub = limit(1)), se))
}
