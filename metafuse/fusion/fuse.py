"""fuse: sources in, one confidence curve out."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from metafuse.cd.calibrated import bartlett, monte_carlo_note, simulated
from metafuse.cd.changes import ChangePoint, fuse_change_points
from metafuse.cd.curve import Curve
from metafuse.cd.tabulated import Support
from metafuse.errors import DataError, choose
from metafuse.fusion.fixed import Focus, common, focused
from metafuse.fusion.random import random_effects
from metafuse.fusion.result import Fused, Fusion
from metafuse.fusion.sources import Given, Sources, gather
from metafuse.tables.columns import Spec
from metafuse.tables.options import seed, whole

_DRAWS = 4000


def fuse(
    sources: Given,
    *,
    focus: Focus | float | None = None,
    random: bool = False,
    method: str = "likelihood",
    prior: Curve | None = None,
    weights: "Spec | None" = None,
    conversion: str | None = None,
    calibration: str = "wilks",
    source: Callable[..., Any] | None = None,
    link: Callable[..., Any] | None = None,
    bounds: Mapping[str, Support] | None = None,
    draws: int | None = None,
    rng: int | np.random.Generator | None = None,
    progress: bool | None = None,
) -> Any:
    """Fuse independent sources into one confidence curve (Cunen and Hjort 2021).

    The sources' log-likelihoods are added, ℓ = Σ wⱼℓⱼ, and maximised with the focus φ held at
    each value. The curve is cc(φ) = Γ₁(2(ℓ̂ − ℓ(φ))), where Γ₁ is the χ² law on one degree of
    freedom. docs/fusion.md is the guide.

    Args:
        sources: A list or dict of sources from ``metafuse.cd``, or of fits; or a DataFrame with a
            source in each row.
        focus: By default, the parameter that the curves have in common. A function takes one
            argument for each curve, in order, or takes named parameters by name. A string is a
            named parameter. With ``random``: "mean", "tau", a number q for that quantile of the
            effects, or a function of mean and tau.
        random: Whether the curves' parameters are drawn from N(mean, tau²), and not equal.
        method: "likelihood", or "cox-reid" to correct the profile for its nuisance parameters.
        prior: A curve for the focus alone. Its log-likelihood is added to the profile.
        weights: An importance weight for each source, or the name of their column.
        conversion: "exact", "chi2" or "normal" for every curve; see ``Curve.convert``.
        calibration: "wilks"; "bartlett", which rescales the deviance by its simulated mean; or
            "simulated", which uses its simulated law at each value of the focus.
        source: For a DataFrame, a function that makes a row's source. Its arguments name columns.
        link: For a DataFrame, each row's parameter as a function of shared parameters. Arguments
            that name columns take the row's values.
        bounds: The range of any named parameter that has one, as in ``{"sigma": (0, None)}``.
        draws: The number of simulated data sets.
        rng: A seed or a numpy Generator for them.
        progress: Whether to show a progress bar; by default, on a terminal or in a notebook.

    Returns:
        A curve that also has ``parameters`` and ``sources``; a change point if the sources are.

    Example:
        >>> import metafuse as mf
        >>> from metafuse import cd
        >>> whales = [cd.from_interval(3439, 9810, 21457), cd.from_interval(6651, 11319, 21214)]
        >>> growth = mf.fuse(whales, focus=lambda p, q: (q - p) / (6 * p))
        >>> round(growth.estimate, 3), [round(limit, 3) for limit in growth.interval()]
        (0.026, [-0.094, 0.463])
    """
    cox_reid = choose("method", method, ["likelihood", "cox-reid"]) == "cox-reid"
    calibration = choose("calibration", calibration, ["wilks", "bartlett", "simulated"])
    given = gather(sources, source, link, weights, conversion)
    if any(isinstance(item, ChangePoint) for item in given.items):
        _check_change_points(
            given, any((focus, random, cox_reid, prior, bounds, calibration == "bartlett"))
        )
        return fuse_change_points(given.items, given.weights, draws, rng, progress)
    if not isinstance(prior, Curve | None):
        raise DataError("prior must be a curve for the focus, such as cd.normal(0.07, 0.12).")
    if calibration != "wilks" and (random or cox_reid or prior or np.any(given.weights != 1)):
        raise DataError(
            f"calibration={calibration!r} simulates the plain fixed-effects deviance. It cannot be "
            "combined with random, prior, weights or method='cox-reid'."
        )
    fused = _fused(given, focus, random, prior, bounds, cox_reid)
    if calibration != "wilks":
        size = _DRAWS if draws is None else whole("draws", draws, 100)
        fused = _calibrated(fused, calibration, size, seed(rng), progress)
    notes = [*given.notes, *fused.notes, *(["A prior on the focus is included."] if prior else [])]
    return Fusion(fused.shape, fused.name, tuple(notes), tuple(given.items), fused.parameters)


def _fused(
    given: Sources,
    focus: Focus | float | None,
    random: bool,
    prior: Curve | None,
    bounds: Mapping[str, Support] | None,
    cox_reid: bool,
) -> Fused:
    belief = None if prior is None else prior._shape
    plain = focus is None and all(isinstance(item, Curve) for item in given.items)
    if bounds and (random or plain):
        raise DataError(
            "bounds applies to named parameters. Name them with cd.link, or leave it out."
        )
    if random:
        return random_effects(given, focus, belief, cox_reid)
    if plain:
        return common(given, belief)
    if not (focus is None or isinstance(focus, str) or callable(focus)):
        raise DataError(
            f"focus={focus!r} is not a name or a function. A quantile needs random=True."
        )
    return focused(given, focus, belief, bounds, cox_reid)


def _calibrated(
    fused: Fused, calibration: str, draws: int, seed: int, progress: bool | None
) -> Fused:
    deviances, shape = fused.deviances, fused.shape
    if deviances is None:
        raise DataError(
            f"calibration={calibration!r} needs sources that can simulate new data. Those from an "
            "interval, a table, draws, a profile or another conversion cannot. Use 'wilks', or "
            "give your own likelihood a simulate function."
        )
    if calibration == "simulated":
        shape = simulated(shape, lambda value: deviances(value, draws, seed), progress)
        return fused._replace(shape=shape, notes=[*fused.notes, monte_carlo_note(draws)])
    if shape.estimate in (shape.axis.lower, shape.axis.upper):
        raise DataError(
            "The estimate is on a bound, where the deviance has no mean. Use 'simulated'."
        )
    shape, note = bartlett(shape, deviances(shape.estimate, draws, seed))
    return fused._replace(shape=replace(shape, costly=True), notes=[*fused.notes, note])


def _check_change_points(given: Sources, other_options: bool) -> None:
    if not all(isinstance(item, ChangePoint) for item in given.items):
        raise DataError("A change point can be fused only with other change points.")
    if other_options:
        raise DataError(
            "Change points take only weights, draws, rng and progress. Leave out the rest."
        )
