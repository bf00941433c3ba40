"""Empirical Bayes risks of 2×2 tables: control risks from a beta law, and one odds ratio.

The law is Beta(κ / (1 − m), κ / m), with mean m. Its parameters and the log odds ratio ψ maximise
the marginal likelihood (Liu, Liu and Xie 2014). Where the maximum is only approached (equal control
risks, or a group with no events), the ratios of the studies' precisions have limits, and the
search runs until they have settled.
"""

import numpy as np
from scipy.special import expit, log_expit, logit

from metafuse.errors import ConvergenceError
from metafuse.numerics.arrays import Array, dot, floats
from metafuse.numerics.hypergeometric import fitted_shift

_STEPS = np.linspace(-8, 8, 161)
_OFFSETS, _LOG_WIDTHS = np.sinh(_STEPS), np.log(np.cosh(_STEPS))
_BOUNDS = [(-30.0, 30.0), (-30.0, 30.0), (np.log(0.02), np.log(1e6))]


def precisions(cells: Array) -> Array:
    """1 / (1/n₁p₁q₁ + 1/n₂p₂q₂) at the posterior mean of p₂. ``cells`` has rows a, b, c and d."""
    theta = _best(cells)
    _, eta, posterior = _posterior(cells, theta)
    control = np.log(dot(posterior, expit(eta)) / dot(posterior, expit(-eta)))[:-1]
    logits = floats([control + theta[1] - theta[0], control])
    information = (cells[::2] + cells[1::2]) * expit(logits) * expit(-logits)
    return floats(1 / np.sum(1 / information, axis=0))


def _best(cells: Array) -> Array:
    """θ = (logit m, logit m + ψ, log κ) at the highest marginal likelihood."""
    from scipy.optimize import minimize

    a, b, c, d = cells
    # Pooled risks suit large κ, and the studies' average risks small κ.
    pooled = [np.log((x.sum() + 1e-6) / (y.sum() + 1e-6)) for x, y in ((c, d), (a, b))]
    average = [logit(np.mean((x + 1e-6) / (x + y + 2e-6))) for x, y in ((c, d), (a, b))]
    starts = [floats([*average, 0]), floats([*pooled, np.log(3 + np.minimum(c, d).max())])]
    options = {"ftol": 1e-14, "gtol": 1e-6, "maxiter": 500}
    fits = [
        minimize(_loss, x, (cells,), "L-BFGS-B", jac=True, bounds=_BOUNDS, options=options)  # type: ignore[call-overload]
        for x in starts
    ]
    best = min(fits, key=lambda fit: fit.fun)
    slope = best.x - np.clip(best.x - best.jac, *floats(_BOUNDS).T)
    if not np.abs(slope).max() < 1e-2 * np.sqrt(1 + np.minimum(a + c, b + d).sum()):
        raise ConvergenceError("The fit behind the default weights did not settle. Give weights.")
    return floats(best.x)


def _prior(theta: Array) -> Array:
    return floats(np.exp(theta[2]) / expit([-theta[0], theta[0]]))


def _posterior(cells: Array, theta: Array) -> tuple[Array, Array, Array]:
    """Each table's log integral over η = logit p₂, with its nodes and their posterior masses.

    An empty table is put last. Its integral is the beta function, with the same rounding errors.
    """
    (alpha, beta), psi = _prior(theta), floats(theta[1] - theta[0])
    a, b, c, d = np.pad(cells, ((0, 0), (0, 1)))[..., None]
    c, d = c + alpha, d + beta
    shift = fitted_shift(a, b, c, d, psi)
    with np.errstate(divide="ignore", invalid="ignore"):  # either group's fitted odds will serve
        by_treated = np.minimum(a + shift, b - shift) > np.minimum(c - shift, d + shift)
        treated, control = np.log((a + shift) / (b - shift)), np.log((c - shift) / (d + shift))
    mode = np.where(by_treated, treated - psi, control)
    curvature = (c + d) * expit(mode) * expit(-mode) + (a + b) * expit(mode + psi) * expit(
        -mode - psi
    )
    scale = (1 + curvature) ** -0.5
    eta = mode + scale * _OFFSETS
    logs = c * log_expit(eta) + d * log_expit(-eta) + _LOG_WIDTHS + np.log(scale)
    logs += a * log_expit(eta + psi) + b * log_expit(-eta - psi)
    top = logs.max(axis=1, keepdims=True)
    mass = np.exp(np.maximum(logs - top, -300))
    total = mass.sum(axis=1, keepdims=True)
    return (top + np.log(total))[:, 0], eta, mass / total


def _loss(theta: Array, cells: Array) -> tuple[float, Array]:
    """Minus the marginal log-likelihood, and its gradient."""
    integrals, eta, posterior = _posterior(cells, theta)
    (alpha, beta), (a, b) = _prior(theta), cells[:2]
    parts = floats([integrals, dot(posterior, log_expit(eta)), dot(posterior, log_expit(-eta))])
    loglik, by_alpha, by_beta = np.sum(parts[:, :-1] - parts[:, -1:], axis=1)
    by_psi = np.sum(a - (a + b) * dot(posterior, expit(eta + theta[1] - theta[0]))[:-1])
    by_mean = alpha * by_alpha * expit(theta[0]) - beta * by_beta * expit(-theta[0])
    return -float(loglik), -floats([by_mean - by_psi, by_psi, alpha * by_alpha + beta * by_beta])
