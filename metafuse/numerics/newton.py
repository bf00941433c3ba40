"""Batched maximisation of functions of several variables, from their values alone.

Each problem carries a basis in which its curvature is about 1. Differences and steps are taken
in that basis, so nothing depends on the units of the variables or on their correlation.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from metafuse.numerics.arrays import Array, Indices, Mask, dot, floats, in_chunks
from metafuse.numerics.roots import Family

_LENGTHS = floats([1, 0.4, 0.1, 0.01, 2.5, 8])  # tried along each Newton step
_TOLERANCE = 1e-12


class Summit(NamedTuple):
    """Where each of n problems in m variables ended."""

    x: Array  # (n, m)
    value: Array
    basis: Array  # (n, m, m), a direction in each column
    settled: Mask


def around(f: Family, x: Array, offsets: Array, which: Indices) -> Array:
    """f at x + offsets, for offsets of shape (n, points, m). Undefined values are −∞."""
    n, count, m = offsets.shape

    def part(i: slice) -> Array:
        points = (x[i, None] + offsets[i]).reshape(-1, m)
        return f(points, np.repeat(which[i], count)).reshape(-1, count)

    with np.errstate(all="ignore"):
        return np.fmax(in_chunks(part, n, count * m), -np.inf)


@cache
def _stencil(m: int) -> Array:
    unit, (i, j) = np.eye(m), np.triu_indices(m, 1)
    forward = np.concatenate([unit, unit[i] + unit[j]])
    return np.concatenate([forward, -forward])


def derivatives(
    f: Family, x: Array, value: Array, steps: Array, which: Indices
) -> tuple[Array, Array]:
    """The gradient and minus the Hessian along the columns of ``steps``, by central differences."""
    m = x.shape[1]
    forward, back = np.split(around(f, x, _stencil(m) @ steps.swapaxes(1, 2), which), 2, axis=1)
    with np.errstate(all="ignore"):
        gradient, bend = (forward - back)[:, :m] / 2, 2 * value[:, None] - forward - back
        (i, j), curvature = np.triu_indices(m, 1), bend[:, :m, None] * np.eye(m)
        curvature[:, i, j] = curvature[:, j, i] = (bend[:, m:] - bend[:, i] - bend[:, j]) / 2
    return gradient, curvature


def _model(
    f: Family, x: Array, value: Array, basis: Array, which: Indices
) -> tuple[Array, Array, Array]:
    """The principal directions at x, with the slope and the curvature along each."""
    h = 1e-3 * (1 + np.abs(value[:, None])) ** 0.2
    gradient, curvature = derivatives(f, x, value, basis * h[..., None], which)
    # Next to a region where f is undefined, only shorter steps can help.
    blocked = ~(np.abs(curvature) < 1e150).all(axis=(1, 2))
    gradient[blocked], curvature[blocked] = 0, np.eye(x.shape[1])
    bends, turn = np.linalg.eigh(curvature)
    return basis @ turn, (gradient[:, None] @ turn)[:, 0] / h, bends / h**2


def _whitened(directions: Array, bends: Array, growth: float) -> Array:
    return floats(directions / np.sqrt(np.clip(np.abs(bends), growth**-2, 1e8))[:, None])


def climb(
    f: Family, x: Array, basis: Array, which: Indices | None = None, steps: int = 150
) -> Summit:
    """Maximise each problem from its row of ``x``, by Newton's method with a line search."""
    n, m = x.shape
    which = np.arange(n) if which is None else which
    x, basis = x.copy(), np.broadcast_to(basis, (n, m, m)).copy()
    with np.errstate(all="ignore"):
        value = np.fmax(f(x, which), -np.inf)
    active, stalls, gain = np.flatnonzero(np.isfinite(value) & (m > 0)), np.zeros(n), np.zeros(n)
    for _ in range(steps):
        if not active.size:
            break
        here, height, ids = x[active], value[active], which[active]
        directions, slopes, bends = _model(f, here, height, basis[active], ids)
        basis[active] = _whitened(directions, bends, growth=4)
        lengths = slopes / np.maximum(np.abs(bends), 1e-3 + np.abs(slopes) * 1e-3)
        newton = (directions @ lengths[..., None]).swapaxes(1, 2)
        # Steps along the least curved direction lead off a saddle, where Newton's step is 0.
        sideways = basis[active, None, :, 0] * floats([[0.5], [-0.5]])
        moves = np.concatenate([newton * _LENGTHS[:, None], sideways], axis=1)
        trials = around(f, here, moves, ids)
        best = np.argmax(trials, axis=1)
        gain[active], small = trials.max(axis=1) - height, _TOLERANCE * (1 + np.abs(height))
        # A gain within rounding still polishes a Newton step, but must not start a drift sideways.
        take = gain[active] > np.where(best < len(_LENGTHS), 0, small)
        x[active[take]] += moves[np.flatnonzero(take), best[take]]
        value[active[take]] = trials.max(axis=1)[take]
        stalls[active] = np.where(gain[active] > small, 0, stalls[active] + 1)
        promised = dot(slopes, lengths)
        exact = (
            (promised < 1e-9)
            & (gain[active] < 1e-9)
            & (np.abs(np.log(np.abs(bends) + 1e-9)) < 5).all(axis=1)
        )
        active = active[~exact & (stalls[active] < 3) & np.isfinite(value[active])]
    settled = np.ones(n, bool)
    settled[active] = gain[active] < 1e-7 * (1 + np.abs(value[active]))
    return Summit(x, value, basis, settled)


def log_curvature(f: Family, top: Summit, which: Indices) -> Array:
    """log det(−Hessian) at each summit; NaN where it is not a proper maximum."""
    basis, (n, m) = top.basis.copy(), top.x.shape
    if not m:
        return np.zeros(n)
    alive = np.flatnonzero(np.isfinite(top.value))
    todo, result = alive, np.full(n, np.nan)
    for _ in range(30):
        if not todo.size:
            break
        directions, _, bends = _model(f, top.x[todo], top.value[todo], basis[todo], which[todo])
        basis[todo] = _whitened(directions, bends, growth=30)
        todo = todo[(np.abs(np.abs(bends) - 1) > 0.5).any(axis=1)]
    good = np.setdiff1d(alive, todo)
    if not good.size:
        return result
    # Wide steps keep rounding out, and Richardson's extrapolation removes their error.
    fine, coarse = (
        derivatives(f, top.x[good], top.value[good], basis[good] * h, which[good])[1] / h**2
        for h in (0.01, 0.02)
    )
    with np.errstate(all="ignore"):
        bends = np.linalg.eigvalsh(np.nan_to_num((4 * fine - coarse) / 3, posinf=0, neginf=0))
        result[good] = np.log(bends).sum(axis=1) - 2 * np.linalg.slogdet(basis[good])[1]
    return np.where(np.isfinite(result), result, np.nan)
