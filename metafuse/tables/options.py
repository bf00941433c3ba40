"""Checks of the numeric options that many functions share."""

import math
from numbers import Real

from metafuse.errors import DataError


def number(option: str, value: object, low: float = -math.inf, *, strict: bool = False) -> float:
    """``value`` as a finite float that is at least ``low``, or above it if ``strict``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        x = float(value)
        if math.isfinite(x) and (x > low if strict else x >= low):
            return x
    limit = "" if low == -math.inf else f" above {low:g}" if strict else f" of at least {low:g}"
    raise DataError(f"{option} must be a finite number{limit}, not {value!r}.")


def confidence_level(level: object) -> float:
    """A level given as 0.95 or, as in R, 95."""
    x = number("level", level)
    if 0 < x < 1:
        return x
    if 1 < x < 100:
        return x / 100
    raise DataError(f"level={level!r} is not a confidence level. Give one such as 0.95 or 95.")
