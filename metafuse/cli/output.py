"""A result as text, CSV or JSON."""

import json
import math
from typing import Any

import pandas as pd

from metafuse.models.fit import Fit


def render(fit: Fit, form: str) -> str:
    """The fit in the chosen format."""
    if form == "csv":
        model = {"measure": fit.measure, "k": fit.k, "tau2": fit.tau2, "I2": fit.I2}
        return fit.to_frame().assign(**model).to_csv(lineterminator="\n").rstrip("\n")
    if form == "json":
        return json.dumps(_plain(_document(fit)), indent=2, allow_nan=False)
    return repr(fit)


def _document(fit: Fit) -> dict[str, Any]:
    choices = {name: getattr(fit, name) for name in ("measure", "method", "test", "level", "notes")}
    stats = {name: getattr(fit, name) for name in fit.stats.index}
    return choices | {"terms": fit.to_frame(), "stats": stats, "studies": fit.studies}


def _plain(value: Any) -> Any:
    """What JSON can hold: null for NaN, and the strings "Infinity" and "-Infinity"."""
    if isinstance(value, pd.DataFrame):
        return [_plain(row) for row in value.reset_index().to_dict("records")]
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else json.dumps(value)
    return value
