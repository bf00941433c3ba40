"""Random-effects fusion (Cunen and Hjort 2021, section 4.2)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from metafuse.cd.curve import Curve
from metafuse.cd.joint import Likelihood
from metafuse.cd.random_effects import NOISE, STEP, Best, RandomEffects
from metafuse.cd.shape import Shape
from metafuse.cd.wilks import any_peaks
from metafuse.errors import DataError, choose
from metafuse.fusion.fixed import Focus, profiled
from metafuse.fusion.result import Fused
from metafuse.fusion.sources import Sources
from metafuse.models.normal import SWITCHED_OFF, TOO_FEW_TO_CORRECT
from metafuse.numerics.arrays import Array, floats
from metafuse.numerics.axis import Axis
from metafuse.numerics.ridge import checked_correction
from metafuse.numerics.terrain import Fold
from metafuse.tables.options import fraction


def random_effects(
    sources: Sources, focus: Focus | float | None, prior: Shape | None, cox_reid: bool
) -> Fused:
    """Curves whose parameters are drawn from N(mean, tau²)."""
    if not all(isinstance(item, Curve) for item in sources.items):
        raise DataError(
            "random=True needs a curve from each source. Use .profile(name) to get one."
        )
    shapes = [curve._shape for curve in sources.items]
    informative = [j for j, shape in enumerate(shapes) if not np.isnan(shape.estimate)]
    if len(informative) < 2:
        raise DataError("random=True needs at least 2 informative sources, to see how they vary.")
    model = RandomEffects.of([shapes[j] for j in informative], sources.weights[informative])
    model.require_finite_tau()
    if callable(focus):
        fused = profiled(_as_likelihood(model), focus, prior, cox_reid)
    elif focus is None or isinstance(focus, str):
        of_tau = choose("focus", focus or "mean", ["mean", "tau"]) == "tau"
        fused = (_tau if of_tau else _mean)(model, prior, cox_reid)
    else:
        fused = _quantile(model, fraction("focus", focus), prior, cox_reid)
    if any(np.isfinite(curve.support).any() for curve in sources.items):
        fused.notes.append(
            "The normal law of the effects reaches outside a source's support. If that matters, "
            "fuse on another scale, as with curve.transform('log')."
        )
    return fused


def _mean(model: RandomEffects, prior: Shape | None, cox_reid: bool) -> Fused:
    correct = cox_reid and not model.touches_zero()
    if correct and model.bounded <= 2:
        raise DataError(
            f"{TOO_FEW_TO_CORRECT} Those with an infinite estimate do not count. "
            "Use method='likelihood'."
        )
    information = (lambda best: -best.slopes.t_t) if correct else None
    fused = _fused(model.over_tau, information, model.mean_axis(), model.landmarks(), prior, "mean")
    return fused._replace(notes=[SWITCHED_OFF] if cox_reid and not correct else [])


def _tau(model: RandomEffects, prior: Shape | None, cox_reid: bool) -> Fused:
    def best(tau: Array) -> Best:
        # The curvature in the mean is a difference of moments, and is lost in rounding at a tiny τ.
        return model.over_mean(np.hypot(tau, 5 * model.floor) if cox_reid else tau)._replace(
            tau=tau
        )

    information = (lambda best: -best.slopes.mu_mu) if cox_reid else None
    return _fused(best, information, model.tau_axis(), np.empty(0), prior, "tau")


def _quantile(model: RandomEffects, q: float, prior: Shape | None, cox_reid: bool) -> Fused:
    if cox_reid:
        raise DataError(
            "A quantile is not orthogonal to tau, so the Cox-Reid correction does not apply. "
            "Use method='likelihood'."
        )
    z, name = float(ndtri(q)), f"{q:g} quantile of the effects"
    return _fused(
        lambda x: model.over_tau(x, z), None, model.mean_axis(z), model.landmarks(), prior, name
    )


def _fused(
    best: Callable[[Array], Best],
    information: Callable[[Best], Array] | None,
    axis: Axis,
    hints: Array,
    prior: Shape | None,
    name: str,
) -> Fused:
    """The curve of a profile, less ½ log of any ``information`` for the other parameter."""
    reach = axis.ladder(STEP, 1e6)[[0, -1]]
    top = float(best(floats([axis.centre])).slopes.value[0])

    def loglik(x: Array) -> Array:
        found = best(np.clip(x, *reach))
        values = found.slopes.value
        if information is not None:
            with np.errstate(all="ignore"):
                values = checked_correction(
                    values - np.log(information(found)) / 2, values > top - 2
                )
        return values if prior is None else values + prior.converted(x)

    if prior is not None:
        axis, hints = (
            axis.meet(prior.axis.lower, prior.axis.upper),
            np.append(hints, prior.landmarks),
        )
    shape = any_peaks(loglik, axis, hints, STEP, NOISE)
    found = best(np.clip([shape.estimate], *reach))
    mean = shape.estimate if np.isinf(shape.estimate) and name != "tau" else float(found.mu[0])
    return Fused(replace(shape, costly=True), name, {"mean": mean, "tau": float(found.tau[0])}, [])


def _as_likelihood(model: RandomEffects) -> Likelihood:
    mean, tau = model.mean_axis(), model.tau_axis()
    centre, scale = floats([mean.centre, tau.centre]), floats([mean.scale, tau.scale])
    return Likelihood(
        ("mean", "tau"),
        lambda rows: model.loglik(mean.in_reach(rows[:, 0]), tau.in_reach(rows[:, 1])).value,
        Fold(floats([-np.inf, 0]), floats([np.inf, np.inf])),
        lambda rows: floats(-np.sum(((rows - centre) / scale) ** 2, axis=1) / 2),
        _start=centre,
    )
