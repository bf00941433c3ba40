"""Users' own functions, made safe to call on arrays and anywhere."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from metafuse.cd.shape import Sampler
from metafuse.errors import DataError
from metafuse.numerics.arrays import Array, Indices, floats
from metafuse.numerics.roots import Family


def argument_names(f: Callable[..., Any], role: str) -> tuple[str, ...]:
    """The names of a function's required arguments, which are its parameters."""
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        raise DataError(f"{role} must be a function with named arguments, not {f!r}.") from None
    positional = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD
    return tuple(p.name for p in parameters if p.kind in positional and p.default is p.empty)


class OnRows:
    """Calls f(*row) for each row of an (n, arguments) array. Where f is undefined, it gives NaN.

    Whole columns are passed if f can take them. A function can accept arrays and yet mean
    something else by them, as np.mean does, so every such call is checked against a single row.
    """

    def __init__(self, f: Callable[..., Any], role: str, outputs: int = 1) -> None:
        if not callable(f):
            raise DataError(f"{role} must be a function, not {f!r}.")
        self.f, self.role, self.outputs = f, role, outputs
        self.takes_arrays, self.has_worked = True, False

    def __call__(self, rows: Array) -> Array:
        """Shape (n,) for one output, and (n, outputs) for several."""
        with np.errstate(all="ignore"):
            values = self._at_once(rows) if self.takes_arrays and len(rows) > 3 else None
            if values is None:
                values = self._one_by_one(rows)
        return values[:, 0] if self.outputs == 1 else values

    def _at_once(self, rows: Array) -> Array | None:
        try:
            found = self.f(*rows.T.copy())
            parts = found if isinstance(found, tuple | list) else [found]
            values = floats(
                np.broadcast_arrays(*parts) if len(parts) > 1 else np.atleast_2d(parts[0])
            ).T
        except Exception:  # any real fault shows again below, one row at a time
            values = np.empty(0)
        if values.shape == (len(rows), self.outputs):
            i = int(np.argmax(np.isfinite(values[::-1]).all(axis=1))) + 1
            single, whole = self._one_by_one(rows[-i:][:1])[0], values[-i]
            if np.all((np.abs(single - whole) <= 1e-9 * np.abs(whole)) | ~np.isfinite(single)):
                return values
        self.takes_arrays = False
        return None

    def _one_by_one(self, rows: Array) -> Array:
        values, failure = np.full((len(rows), self.outputs), np.nan), None
        for i, row in enumerate(rows):
            try:
                found = self.f(*row)
            except (ArithmeticError, ValueError) as error:
                failure = error
                continue
            if np.size(found) != self.outputs or found is None:
                raise DataError(
                    f"{self.role} must return {self.outputs} number(s), not {found!r:.60}. "
                    "A log-likelihood must be summed over the observations."
                )
            values[i], self.has_worked = np.ravel(found), True
        if failure and not self.has_worked and len(rows) > 20:
            raise DataError(f"{self.role} failed at every value tried: {failure}") from failure
        return values


def safe_loglik(f: Callable[..., Any], role: str = "loglik") -> Callable[[Array], Array]:
    """A log-likelihood of rows of parameters, which is −∞ wherever it is undefined."""
    on_rows = OnRows(f, role)
    return lambda rows: np.fmax(on_rows(rows), -np.inf)


def user_sampler(simulate: Callable[..., Any] | None) -> Sampler | None:
    """From simulate(rng, *parameters), which returns one new data set's log-likelihood."""
    if simulate is None:
        return None

    def sampler(truth: Any, n: int, rng: np.random.Generator) -> Family:
        made = (simulate(rng, *np.atleast_1d(truth)) for _ in range(n))
        logliks = [safe_loglik(f, "What simulate returns") for f in made]

        def family(x: Array, which: Indices) -> Array:
            rows, values, order = x.reshape(len(x), -1), np.empty(len(x)), np.argsort(which)
            for group in np.split(order, np.flatnonzero(np.diff(which[order])) + 1):
                values[group] = logliks[which[group[0]]](rows[group])
            return values

        return family

    return sampler
