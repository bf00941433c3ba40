"""Keeping the parameters where the focus is defined."""

from dataclasses import replace

import numpy as np

from metafuse.cd.joint import Likelihood
from metafuse.errors import DataError
from metafuse.numerics.terrain import Fold, OfRows

_PLAUSIBLE = 6  # under the maximum log-likelihood: inside a 99.9% interval


def within_domain(model: Likelihood, focus: OfRows) -> tuple[Likelihood, list[str]]:
    """The model with a bound at 0 on each parameter whose sign the focus needs, and notes.

    The best point on a contour can lie on the edge of the focus's domain, where only a bound lets
    the search follow it. Logarithms and roots put that edge at 0. The user must give any other.
    """
    terrain, fold = model._terrain, model._fold
    points = fold.parameters(terrain.points)
    undefined = np.isnan(focus(points)) & (terrain.heights > terrain.top - 4 * _PLAUSIBLE)
    centre = fold.parameters(terrain.centre[None])[0]
    if not undefined.any() or np.isnan(focus(centre[None])[0]):
        return model, []
    flipped = np.isnan(focus(centre * (1 - 2 * np.eye(len(centre)))))
    needed = flipped & (points[undefined] * centre < 0).any(axis=0)
    remaining = undefined & ~(points * centre < 0)[:, needed].any(axis=1)
    remaining &= (terrain.heights > terrain.top - _PLAUSIBLE) & (points != 0).all(axis=1)
    if remaining.any():
        at = zip(model.parameters, points[np.argmax(remaining)], strict=True)
        raise DataError(
            f"The focus is undefined at plausible values, such as "
            f"{', '.join(f'{name} = {x:.4g}' for name, x in at)}. Set bounds to exclude them."
        )
    if not needed.any():
        return model, []
    lower = np.where(needed & (centre > 0), 0, fold.lower)
    upper = np.where(needed & (centre < 0), 0, fold.upper)
    names = ", ".join(np.array(model.parameters)[needed])
    note = f"Kept on one side of 0, where the focus is defined: {names}."
    return replace(model, _fold=Fold(lower, upper)), [note]
