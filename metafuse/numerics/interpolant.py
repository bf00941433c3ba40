"""A cheap stand-in for a log-likelihood that is too slow to integrate over."""

import numpy as np

from metafuse.numerics.arrays import Array, Function, floats
from metafuse.numerics.axis import Axis

# Steps of 0.015 scales at the centre, at which a quintic is good to about 1e-10.
_GRID = 1.5 * np.sinh(np.arange(-2.6, 2.6, 0.01))


def interpolant(loglik: Function, axis: Axis, turns: Array) -> Function:
    """A quintic spline of asinh ℓ against asinh u, in which power-law tails are straight lines.

    It is checked between its knots and at the ``turns`` of ℓ. If it fails, ℓ itself is returned.
    """
    from scipy.interpolate import PPoly, make_interp_spline

    x = axis.point(np.sinh(_GRID))
    room = np.minimum(x - axis.lower, axis.upper - x)
    grid = _GRID[(room > 1e-7 * axis.scale) & (np.abs(x - axis.centre) < 1e5 * axis.scale)]
    values = np.arcsinh(loglik(axis.point(np.sinh(grid))))
    finite = np.flatnonzero(np.isfinite(values))
    # A likelihood that vanishes somewhere has an edge, which only the function itself can place.
    if len(finite) < 12 or (len(finite) < len(grid) and values[finite[[0, -1]]].max() > -4):
        return loglik
    grid, values = grid[finite], values[finite]
    spline = PPoly.from_spline(make_interp_spline(grid, values, k=5).tck)
    falls = np.maximum(np.diff(values)[[0, -1]] / np.diff(grid)[[0, -1]] * [1, -1], 0)

    def stand_in(x: Array) -> Array:
        a = np.arcsinh(axis.coordinate(x))
        inside = np.clip(a, grid[0], grid[-1])
        return floats(np.sinh(spline(inside) - np.where(a < inside, *falls) * np.abs(a - inside)))

    checks = np.append(axis.point(np.sinh(grid[1::3] / 2 + grid[:-1:3] / 2)), turns)
    exact = loglik(checks)
    return stand_in if np.all(np.abs(stand_in(checks) - exact)[exact > -30] < 1e-4) else loglik
