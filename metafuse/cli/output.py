"""A result as text, CSV or JSON."""

import json
import math
from typing import Any

import numpy as np
import pandas as pd

from metafuse.effects.measures import MEASURES
from metafuse.models.fit import Fit
from metafuse.models.summary import figure, probability


def render(fit: Fit, form: str) -> str:
    """The fit in the chosen format."""
    if form == "csv":
        model = {"measure": fit.measure, "k": fit.k, "tau2": fit.tau2, "I2": fit.I2}
        return fit.to_frame().assign(**model).to_csv(lineterminator="\n").rstrip("\n")
    if form == "json":
        return json.dumps(_plain(_document(fit)), indent=2, allow_nan=False)
    return repr(fit)


def render_comparison(table: pd.DataFrame, form: str) -> str:
    """The result of ``compare`` in the chosen format."""
    measure = MEASURES[table.attrs["measure"]]
    if form == "csv":
        return table.assign(measure=measure.code).to_csv(lineterminator="\n").rstrip("\n")
    if form == "json":
        return json.dumps(
            _plain({"measure": measure.code, "methods": table}), indent=2, allow_nan=False
        )
    shown = table[["estimate", "ci_lb", "ci_ub"]]
    back = measure.scale.back
    with np.errstate(over="ignore"):
        shown = (shown.apply(back) if back else shown).map(figure, na_action="ignore")
    numbers = {note: i + 1 for i, note in enumerate(table["note"][table["note"] != ""].unique())}
    shown.insert(0, "model", table["model"])
    shown["pval"], shown["tau2"] = (
        table["pval"].map(probability, na_action="ignore"),
        table["tau2"].map(figure, na_action="ignore"),
    )
    shown["note"] = [numbers.get(note, "") for note in table["note"]]
    title = (
        f"{measure.name}, back-transformed (tau² is for the {measure.label})"
        if back
        else measure.label
    )
    notes = "\n".join(f"{i}. {note}" for note, i in numbers.items())
    body = shown.rename_axis(None).to_string(na_rep="-")
    return f"{title[0].upper()}{title[1:]}, by method:\n{body}\n\n{notes}".rstrip()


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
