"""escalc against metafor's escalc and conv.wald."""

import metafuse as mf
from validation.calls import label, r_options
from validation.case import Case, Data
from validation.fields import effect_fields
from validation.tables import BY_NAME, MEASURES, TABLES

CURRENT = {"metafor": "5.0"}
ZERO_RULES = (
    {"add": 0.25, "to": "all"},
    {"add": 0.5, "to": "if0all"},
    {"add": 0.5, "to": "none"},
    {"add": 1.0, "drop00": True},
)


def escalc(table, measure, needs=None, **options):
    return Case(
        "escalc",
        label(measure, **options),
        table,
        lambda d: effect_fields(mf.escalc(d, measure, **options)),
        f'effect_fields(escalc("{measure}", {table.arguments}{r_options(options)}))',
        needs=needs or {"metafor": "3.8"},
    )


def _from_interval(measure, transform, level):
    data = Data(
        "hackshaw1998-reported",
        "metadat::dat.hackshaw1998[c('or', 'or.lb', 'or.ub')]",
        {"metadat": "1.2"},
    )
    columns = {"estimate": "or", "ci_lb": "or.lb", "ci_ub": "or.ub"}
    return Case(
        "escalc",
        label(measure, level=level),
        data,
        lambda d: effect_fields(mf.escalc(d, measure, level=level, **columns)),
        f"effect_fields(conv.wald(or, or.lb, or.ub, data=d, level={level}{transform}, "
        "var.names=c('yi', 'vi')))",
        needs=CURRENT,
    )


def _keep_existing():
    table = BY_NAME["bcg"]
    return Case(
        "escalc",
        "replace=False",
        table,
        lambda d: effect_fields(
            mf.escalc(d.assign(yi=[1, 2] + [None] * 11, vi=[3] + [None] * 12), "RR", replace=False)
        ),
        "d$yi <- c(1, 2, rep(NA, 11)); d$vi <- c(3, rep(NA, 12)); "
        f'effect_fields(escalc("RR", {table.arguments}, replace=FALSE))',
    )


def cases():
    for table in TABLES:
        for measure in MEASURES[table.kind]:
            # metafor 3.8 neither corrects ROM for bias, nor can leave SMD uncorrected.
            yield escalc(table, measure, CURRENT if measure == "ROM" else None)
            if measure in ("ROM", "SMD"):
                yield escalc(table, measure, CURRENT if measure == "SMD" else None, correct=False)
            if "zeros" in table.tags:
                yield from (escalc(table, measure, **rule) for rule in ZERO_RULES)
    yield _from_interval("OR", ", transf=log", 95)
    yield _from_interval("HR", ", transf=log", 90)
    yield _from_interval("GEN", "", 95)
    yield _keep_existing()
