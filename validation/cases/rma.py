"""rma and its methods against metafor's rma.uni."""

import numpy as np

import metafuse as mf
from validation import fields
from validation.calls import label, r_options
from validation.case import CLOSED_FORM, Case
from validation.tables import BY_NAME, MEASURES, TABLES, Studies

METHODS = ("EE", "FE", "DL", "HE", "HS", "HSk", "SJ", "ML", "REML", "EB", "PM", "PMM", "GENQ")
# With its default settings metafor is out by up to 3e-4.
SCORING = "threshold=1e-12, maxiter=10000, stepadj=.5", 1e-8
ROOT = "tol=1e-14, maxiter=1e4, tau2.max=1e5", CLOSED_FORM
CONTROLS = {"ML": SCORING, "REML": SCORING, "EB": SCORING, "PM": ROOT, "PMM": ROOT}
R2_OF_NOISE = "lau1992", "simulated-k12-1200"  # their ML regressions run as named divergences
REPORTS = {
    "rma_fields": fields.fit_fields,
    "study_fields": fields.study_fields,
    "confint_fields": fields.confint_fields,
}


def rma(table, report="rma_fields", mods="", weighted=False, needs=None, **options):
    """Weights, where used, are 1, 2, 3, 1, 2, 3 and so on: nothing like the inverse variances."""
    weighted = weighted or options.get("method") == "GENQ"
    control, tolerance = CONTROLS.get(options.get("method", "REML"), ("", CLOSED_FORM))
    if table.kind == "effects":
        # metafor's threshold is absolute: too loose for tiny variances, and unreachable for huge.
        control = control.replace("1e-12", "1e-12 * median(d$vi, na.rm=TRUE)")
    measure = {"measure": MEASURES[table.kind][0]} if MEASURES[table.kind] else {}

    def python(d):
        weights = 1 + np.arange(len(d)) % 3 if weighted else None
        fit = mf.rma(d, mods=f"~ {mods}" if mods else None, weights=weights, **measure, **options)
        return REPORTS[report](fit)

    extra = (f", mods=~ {mods}" if mods else "") + ", weights=rep_len(1:3, nrow(d))" * weighted
    call = f"rma({table.arguments}{r_options(measure | options)}{extra}, control=list({control}))"
    name = label(mods.replace(" ", ""), "weighted" * weighted, **options)
    function = {"rma_fields": "rma", "study_fields": "predict", "confint_fields": "confint"}[report]
    needs = needs or {"metafor": "3.8"}
    return Case(function, name, table, python, f"{report}({call})", tolerance, needs)


def _sweep(table, mods):
    for method in METHODS:
        if not (mods and method == "ML" and table.name in R2_OF_NOISE):
            yield rma(table, mods=mods, method=method)
    yield from (rma(table, mods=mods, method="DL", test=test) for test in ("t", "adhoc"))
    yield rma(table, mods=mods, method="DL", test="knha", weighted=True)
    yield rma(table, "study_fields", mods, test="knha")
    yield rma(table, "confint_fields", mods, method="DL")


def _options(table):
    for mods in ("", table.mods):
        yield rma(table, mods=mods, tau2=0.1)
        yield rma(table, mods=mods, weighted=True)
        yield rma(table, mods=mods, method="EE", weighted=True)
        yield rma(table, mods=mods, method="EE", test="knha")
        yield rma(table, "study_fields", mods, level=90)
        yield rma(table, "study_fields", mods, method="EE")
        yield rma(table, "study_fields", mods, method="DL", test="t", weighted=True)
        yield rma(table, "confint_fields", mods, method="DL", level=80)


def _formulas():
    bcg, colditz = BY_NAME["bcg"], BY_NAME["colditz1994"]
    yield rma(bcg, mods="0 + alloc", needs={"metafor": "5.0"})
    yield rma(bcg, mods="ablat + I(ablat^2)")
    yield rma(bcg, mods="log(ablat) + factor(alloc)")
    yield rma(bcg, mods="ablat + I(2 * ablat)")
    yield rma(colditz, mods="(ablat + I(year - 1960))^2")


def _one_study():
    one = Studies("one-study", "data.frame(yi = 0.4, vi = 0.09)")
    yield from (rma(one, method=method) for method in ("EE", "DL", "ML", "REML"))
    yield rma(one, "study_fields", test="knha", needs={"metafor": "5.0"})


def _new_studies():
    table, new = BY_NAME["colditz1994"], {"ablat": [10, 35, 60], "year": 1970}
    return Case(
        "predict",
        "newmods,transf=exp",
        table,
        lambda d: dict(
            mf.rma(d, measure="RR", mods="~ ablat + I(year - 1960)", method="DL")
            .predict(new, transf=np.exp)
            .add_prefix("new.")
            .items()
        ),
        f'fit <- rma(measure="RR", {table.arguments}, mods=~ ablat + I(year - 1960), method="DL"); '
        "new <- predict(fit, cbind(c(10, 35, 60), 10), transf=exp); "
        'numbers(prefixed("new", new, c("pred", "ci.lb", "ci.ub", "pi.lb", "pi.ub"), 0))',
    )


def cases():
    for table in TABLES:
        if "large" in table.tags:
            # Each of metafor's iterations inverts a k × k matrix, which rules out the full sweep.
            yield from (rma(table, method=method) for method in ("EE", "DL"))
            continue
        for mods in dict.fromkeys(("", table.mods)):
            yield from _sweep(table, mods)
    for name in ("bcg", "raudenbush1985", "bangertdrowns2004", "simulated-k12-1201"):
        yield from _options(BY_NAME[name])
    yield from _formulas()
    yield from _one_study()
    yield _new_studies()
