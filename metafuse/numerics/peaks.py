"""The peaks and troughs of a function of one variable that may have several."""

from dataclasses import dataclass

import numpy as np

from metafuse.errors import ConvergenceError
from metafuse.numerics.arrays import Array, Function, at, floats
from metafuse.numerics.axis import Axis


@dataclass(frozen=True)
class Landscape:
    """A function's turning points. It is monotone between them, and falls beyond the last."""

    points: Array
    heights: Array
    summit: float  # where it is highest; infinite if it rises for ever
    top: float


def survey(f: Function, axis: Axis, x: Array, noise: float = 1e-10) -> Landscape:
    """Find the turning points of ``f`` from its values at ``x``, which must reach the axis's ends.

    Wiggles smaller than ``noise``, relative to the height, are rounding and are ignored.
    """
    x = np.unique(x[np.isfinite(x) & (x >= axis.lower) & (x <= axis.upper)])
    y = f(x)
    if np.isnan(y).any():
        raise ConvergenceError(f"The log-likelihood is not a number at {x[np.isnan(y)][0]:.6g}.")
    turns = []
    for i, sign in _zigzag(y, noise):
        if 0 < i < len(x) - 1:
            # A turn far under the summit only has to be good enough to separate two intervals.
            turns.append(_refine(f, x, y, i, sign, 1e-9 if y[i] > y.max() - 5 else 1e-3))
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


def _refine(f: Function, x: Array, y: Array, i: int, sign: int, xtol: float) -> tuple[float, float]:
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
        cost, bounds=(low, high), method="bounded", options={"xatol": xtol * (high - low)}
    )
    better = found.fun < -sign * y[i]
    point, height = (x[i] + found.x, -sign * found.fun) if better else (x[i], y[i])
    room = min(point - x[0], x[-1] - point, high - low)
    return _polish(f, float(point), float(height), float(room), sign)


def _polish(f: Function, x: float, y: float, room: float, sign: int) -> tuple[float, float]:
    """A Newton step. Heights alone place a smooth peak only to the square root of their error."""
    step = room / 50
    far_left, left, right, far_right = f(x + step * floats([-2, -1, 1, 2]))
    with np.errstate(all="ignore"):
        shift = (8 * (right - left) - (far_right - far_left)) / (12 * (2 * y - left - right))
    if not abs(shift) < 0.1:
        return x, y
    height = at(f, x + step * shift)
    return (
        (float(x + step * shift), height) if sign * (y - height) < 1e-11 * (1 + abs(y)) else (x, y)
    )


def level_limits(axis: Axis, x: Array, y: Array) -> tuple[float, float]:
    """Where a function that has levelled off, far out, breaks down to −∞; infinite if it does not.

    That is overflow and not evidence, and must not become a confidence limit.
    """
    limits = []
    for side, bound in ((-1, axis.lower), (1, axis.upper)):
        far = side * (x - axis.centre) > 5 * axis.scale
        points, values = x[far][::side], y[far][::side]
        n = int(np.argmin(np.isfinite(np.append(values, np.inf))))
        level = 2 <= n < len(values) and abs(values[n - 1] - values[n - 2]) < 1e-5
        limits.append(float(points[n - 1]) if level and np.isinf(bound) else side * np.inf)
    return limits[0], limits[1]
