"""Curves calibrated by simulation: cc(x) = Pₓ(D(x) ≤ observed D(x)), for the deviance D."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from metafuse.cd.shape import Shape
from metafuse.numerics.arrays import Array, floats
from metafuse.progress import track

_STEP = 0.25  # between the values at which D is simulated, in scales at the axis's centre
_TAIL = 10  # beyond this many of the largest draws, the curve follows a rescaled χ² tail


def simulated(wilks: Shape, deviances: Callable[[float], Array], progress: bool | None) -> Shape:
    """A likelihood's shape with χ² replaced by the law of ``deviances(x)``.

    The law changes slowly with x, so it is simulated on a fixed ladder, as each rung is first
    needed, and interpolated. That keeps the curve continuous.
    """
    axis = wilks.axis
    rungs = axis.ladder(_STEP, reach=300)
    rungs = rungs[np.isfinite(wilks.signed(rungs))]
    laws: dict[int, tuple[Array, Array]] = {}

    def size(rung: int, root: Array) -> Array:
        roots, scores = laws[rung]
        beyond = scores[-1] + (root - roots[-1]) * min(scores[-1] / max(roots[-1], 1e-9), 2)
        return np.where(root > roots[-1], beyond, np.interp(root, roots, scores))

    def score(x: Array) -> Array:
        signed, place = wilks.score(x), np.interp(x, rungs, np.arange(len(rungs)))
        result = np.where(np.isfinite(signed), 0, np.inf)
        live = place[np.isfinite(signed)]
        needed = set(np.append(np.floor(live), np.ceil(live)).astype(int).tolist())
        if todo := sorted(needed - laws.keys()):
            for rung in track(todo, "Simulating", progress):
                laws[rung] = _law(deviances(float(rungs[rung])))
        for rung in sorted(needed):
            share = 1 - np.abs(place - rung)
            near = (share > 0) & np.isfinite(signed)
            result[near] += share[near] * size(rung, np.abs(signed[near]))
        return floats(np.copysign(result, signed))

    return replace(wilks, score=score, sampler=None, costly=True)


def _law(deviances: Array) -> tuple[Array, Array]:
    """Each distinct √D, and the normal score of the confidence level that it stands for."""
    roots, counts = np.unique(np.sqrt(np.maximum(deviances, 0)).round(6), return_counts=True)
    below = np.cumsum(counts)
    # Ties count by half, except at 0, where every one is at most the observed deviance.
    levels = np.where(roots == 0, below, below - counts / 2) / (len(deviances) + 1)
    keep = below - counts <= len(deviances) - _TAIL
    roots, scores = roots[keep], ndtri((1 + levels[keep]) / 2)
    return (roots, scores) if roots[0] == 0 else (np.append(0, roots), np.append(0, scores))


def bartlett(wilks: Shape, deviances: Array) -> tuple[Shape, str]:
    """The shape with D divided by its simulated mean, and a note."""
    factor, error = float(deviances.mean()), deviances.std(ddof=1) / len(deviances) ** 0.5
    note = f"Bartlett factor {factor:.3f} (Monte Carlo standard error {error:.2g})."
    return replace(wilks, score=lambda x: wilks.score(x) / factor**0.5, sampler=None), note


def monte_carlo_note(draws: int) -> str:
    """What a reader needs to know of a simulated curve's accuracy."""
    error = (0.05 * 0.95 / draws) ** 0.5
    return (
        f"Calibrated by {draws} draws: cc has a Monte Carlo standard error of {error:.2g} at 0.95."
    )
