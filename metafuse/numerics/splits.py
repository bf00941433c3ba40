"""Models of a series that is split in two, and the climb that fits many splits at once.

A split is the number of observations before the change. The length of the series stands for no
change, and is the last of any list of splits.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np

from metafuse.errors import ConvergenceError, DataError
from metafuse.numerics.arrays import Array, Indices, floats

# At points (..., m) of the m problems named: heights, uphill steps, and the rises still to come.
Newton: TypeAlias = Callable[[Array, Indices], tuple[Array, Array, Array]]

_MAX_STEPS = 300


class SplitModel(ABC):
    """A law for the two segments of a series."""

    draws: ClassVar[int]  # the default, which keeps a series of a hundred to seconds
    fewest: ClassVar[int] = 3  # observations that a segment needs

    @abstractmethod
    def profiles(self, y: Array, splits: Indices) -> Array:
        """The maximised log-likelihoods (rows, splits) of the series (rows, n)."""

    @abstractmethod
    def fit(self, y: Array, split: int) -> Sequence[Any]:
        """The estimated parameters of each segment of one series."""

    @abstractmethod
    def simulate(
        self,
        parameters: Sequence[Any],
        split: int,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> Array:
        """Series (draws, n) that change after ``split`` observations."""

    def profile(self, y: Array, splits: Indices) -> Array:
        """The maximised log-likelihoods of the one series that was observed."""
        return floats(self.profiles(y[None], splits)[0])


def segments(y: Array, split: int) -> list[Array]:
    """Views of the two sides of a split, or of the whole series if there is no change."""
    return [part for part in (y[..., :split], y[..., split:]) if part.shape[-1]]


def climb(newton: Newton, start: Array, tolerance: float) -> tuple[Array, Array]:
    """The heights (m,) and places (..., m) of m peaks, by Newton's method with step halving."""
    x, todo = start.copy(), np.arange(start.shape[-1])
    with np.errstate(all="ignore"):  # a step into overflow is not uphill, and so is halved
        height, step, rise = newton(x, todo)
        for _ in range(_MAX_STEPS):
            todo = todo[~(rise[todo] <= tolerance)]
            if not todo.size:
                return height + rise, x
            trial = x[..., todo] + step[..., todo]
            new_height, new_step, new_rise = newton(trial, todo)
            uphill = (new_height > height[todo] - tolerance) & np.isfinite(new_height + new_rise)
            up = todo[uphill]
            x[..., up], step[..., up] = trial[..., uphill], new_step[..., uphill]
            height[up], rise[up] = new_height[uphill], new_rise[uphill]
            step[..., todo[~uphill]] /= 2
    raise ConvergenceError(
        "The likelihood has no maximum at some split, as when a segment is too short or too "
        "regular for the model. Raise margin, or choose another model."
    )


@dataclass(frozen=True)
class OwnModel(SplitModel):
    """The user's two functions, applied to each segment on its own."""

    fit_segment: Callable[[Array], tuple[float, Any]]
    simulate_segment: Callable[[Any, int, np.random.Generator], Any]
    draws = 200
    fewest = 1

    def profiles(self, y: Array, splits: Indices) -> Array:
        return floats(
            [[sum(self._fit(part)[0] for part in segments(row, k)) for k in splits] for row in y]
        )

    def fit(self, y: Array, split: int) -> Sequence[Any]:
        return [self._fit(part)[1] for part in segments(y, split)]

    def simulate(
        self,
        parameters: Sequence[Any],
        split: int,
        shape: tuple[int, int],
        rng: np.random.Generator,
    ) -> Array:
        y = np.empty(shape)
        for row in y:
            for part, own in zip(segments(row, split), parameters, strict=False):
                drawn = floats(self.simulate_segment(own, len(part), rng))
                if drawn.shape != part.shape or not np.isfinite(drawn).all():
                    raise DataError(
                        f"The model's simulate({own!r}, {len(part)}, rng) must return {len(part)} "
                        f"finite numbers, not {np.array2string(drawn, threshold=6)}."
                    )
                part[:] = drawn
        return y

    def _fit(self, segment: Array) -> tuple[float, Any]:
        result = self.fit_segment(segment.copy())  # the function may sort or centre in place
        try:
            loglik, parameters = result
            loglik = float(loglik)
        except (TypeError, ValueError):
            raise DataError(
                f"The model's fit must return (log-likelihood, parameters), not {result!r}."
            ) from None
        if not np.isfinite(loglik):
            raise ConvergenceError(
                f"The model's fit gave the log-likelihood {loglik} for the segment "
                f"{np.array2string(segment, threshold=6)}. Mend it for such data, or raise margin."
            )
        return loglik, parameters
