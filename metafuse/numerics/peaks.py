"""The peaks and troughs of a function of one variable that may have several."""

from dataclasses import dataclass

import numpy as np

from metafuse.errors import ConvergenceError
from metafuse.numerics.arrays import Array, Function, at, floats
from metafuse.numerics.axis import Axis

# Steps of a fifth of a scale near the centre, widening until 1e9 scales away.
_HALF = np.sinh(np.concatenate([np.arange(0.2, 5, 0.2), np.arange(5, 22, 1.0)]))
_LADDER = np.concatenate([-_HALF[::-1], [0], _HALF])


@dataclass(frozen=True)
class Landscape:
    """A function's turning points. It is monotone between them, and falls beyond the last."""

    points: Array
    heights: Array
    summit: float  # where it is highest; infinite if it rises for ever
    top: float


def survey(f: Function, axis: Axis, hints: Array | None = None, noise: float = 1e-10) -> Landscape:
    """Find the turning points of ``f`` from a ladder of points along the axis, and ``hints``.

    Wiggles smaller than ``noise``, relative to the height, are rounding and are ignored.
    """
    bounds = [bound for bound in (axis.lower, axis.upper) if np.isfinite(bound)]
    x = np.unique(np.concatenate([axis.point(_LADDER), bounds, [] if hints is None else hints]))
    x = x[(x >= axis.lower) & (x <= axis.upper)]
    y = f(x)
    if np.isnan(y).any():
        raise ConvergenceError(f"The log-likelihood is not a number at {x[np.isnan(y)][0]:.6g}.")
    turns = []
    for i, sign in _zigzag(y, noise):
        if 0 < i < len(x) - 1:
            turns.append(_refine(f, x, y, i, sign))
        elif sign > 0:
            turns.append((x[i], y[i]))
    if not turns:
        return Landscape(np.empty(0), np.empty(0), np.nan, float(y.max()))
    points, heights = floats(turns).T
    best = int(np.argmax(heights))
    summit = {x[0]: axis.lower, x[-1]: axis.upper}.get(points[best], points[best])
    return Landscape(points, heights, float(summit), float(heights[best]))


def _zigzag(y: Array, noise: float) -> list[tuple[int, int]]:
    """Alternating (index, +1 for a peak or −1 for a trough). A level end counts as the end."""
    y = np.clip(y, -1e300, 1e300)
    turns: list[tuple[int, int]] = []
    direction, extreme = 0, 0
    for i in range(1, len(y)):
        change = y[i] - y[extreme]
        if direction * change > 0:
            extreme = i
        elif abs(change) > noise * (1 + min(abs(y[i]), abs(y[extreme]))):
            direction = 1 if change > 0 else -1
            turns.append((extreme, -direction))
            extreme = i
    return [*turns, (len(y) - 1, direction)] if direction else []


def _refine(f: Function, x: Array, y: Array, i: int, sign: int) -> tuple[float, float]:
    """The turning point near x[i]."""
    from scipy.optimize import minimize_scalar

    # Neighbours that are level with it to rounding say nothing about which side the turn is on.
    with np.errstate(invalid="ignore"):
        apart = np.flatnonzero(np.abs(y - y[i]) > 1e-11 * (1 + abs(y[i])))
    if not np.isfinite(y[i]) or not apart.size or not apart[0] < i < apart[-1]:
        return float(x[i]), float(y[i])
    low, high = x[apart[apart < i][-1]] - x[i], x[apart[apart > i][0]] - x[i]

    def cost(offset: float) -> float:
        return float(np.clip(-sign * at(f, x[i] + offset), -1e100, 1e100))

    found = minimize_scalar(
        cost, bounds=(low, high), method="bounded", options={"xatol": 1e-9 * (high - low)}
    )
    if found.fun > -sign * y[i]:
        return float(x[i]), float(y[i])
    return float(x[i] + found.x), float(-sign * found.fun)
