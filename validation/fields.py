"""metafuse's results as named numbers: the Python side of fields.R."""

from contextlib import suppress

import metafuse as mf


def effect_fields(es):
    return {"yi": es["yi"], "vi": es["vi"]}


def fit_fields(fit):
    studies = fit.studies[fit.studies["used"]]
    return {
        **fit.stats,
        **dict(fit.to_frame().items()),
        **effect_fields(studies.dropna(subset="yi")),
        "weight": studies["weight"],
    }


def study_fields(fit):
    tables = {"predict": fit.predict(), "residuals": fit.residuals()}
    with suppress(mf.DataError):  # as in metafor, there are none if the user gave weights
        tables["blup"] = fit.blup()
    return fit_fields(fit) | {
        f"{prefix}.{name}": column
        for prefix, table in tables.items()
        for name, column in table.items()
    }


def confint_fields(fit):
    return dict(fit.confint()[["ci_lb", "ci_ub"]].T.items())
