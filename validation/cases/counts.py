"""rma_mh, rma_peto and rma_exact against metafor and against R's hypergeometric density."""

import metafuse as mf
from validation.calls import label, r_options
from validation.case import Case
from validation.fields import fit_fields
from validation.tables import BY_NAME, TABLES

MH_MEASURES = {"counts": ("OR", "RR", "RD"), "rates": ("IRR", "IRD")}
RANDOM_CONTROL = {
    "OR": "intCtrl=list(rel.tol=1e-10, subdivisions=1000), dnchgprec=1e-14, hessianCtrl=list(r=4)",
    "IRR": 'glmerCtrl=list(optimizer="bobyqa", tolPwrss=1e-12, optCtrl=list(rhoend=1e-10))',
}
GLMM_CONTROL = "dnchgprec=1e-14, hessianCtrl=list(r=4)"


def pooled(function, table, **options):
    # metafor takes two values of each zero-cell option: for the studies' effects, and for pooling.
    pairs = {"add": "c({}, 0)", "to": 'c("{}", "none")', "drop00": "c({}, FALSE)"}
    plain = {name: value for name, value in options.items() if name not in pairs}
    paired = "".join(
        f", {name}={pairs[name].format(str(value).upper() if name == 'drop00' else value)}"
        for name, value in options.items()
        if name in pairs
    )
    return Case(
        function,
        label("default" * (not options), **options),
        table,
        lambda d: fit_fields(getattr(mf, function)(d, **options)),
        f"count_fields({function.replace('_', '.')}({table.arguments}{r_options(plain)}{paired}))",
    )


def _conditional(table):
    return Case(
        "rma_exact",
        "conditional",
        table,
        lambda d: fit_fields(mf.rma_exact(d)),
        "d <- na.omit(d[1:4]); with(d, conditional_fields(ai, n1i, ci, n2i))",
        needs={},
    )


def _conditional_glmm(table):
    return Case(
        "rma_exact",
        "CM.EL",
        table,
        lambda d: fit_fields(mf.rma_exact(d)),
        f'fit <- rma.glmm(measure="OR", {table.arguments}, model="CM.EL", method="EE", '
        f"control=list({GLMM_CONTROL})); numbers(list(estimate=fit$beta, se=fit$se))",
        tolerance=1e-6,
        needs={"metafor": "3.8", "lme4": "1.1", "BiasedUrn": "1.0"},
    )


def _optimal(table):
    return Case(
        "rma_exact",
        "optimal",
        table,
        lambda d: fit_fields(mf.rma_exact(d, method="optimal")),
        "d <- na.omit(d[1:4]); with(d, optimal_fields(ai, n1i, ci, n2i))",
        needs={},
    )


def _glm_profile(table, measure, response, family):
    return Case(
        "rma_exact",
        f"profile,{measure}",
        table,
        lambda d: fit_fields(mf.rma_exact(d, measure=measure, method="profile")),
        f"d <- na.omit(d[1:4]); with(d, glm_profile_fields({response}, {family}))",
        tolerance=1e-7,
        needs={},
    )


def _random_glmm(table, measure, needs):
    return Case(
        "rma_exact",
        "random",
        table,
        lambda d: fit_fields(mf.rma_exact(d, measure=measure, method="random")),
        f'fit <- rma.glmm(measure="{measure}", {table.arguments}, model="CM.EL", nAGQ=25, '
        f"control=list({RANDOM_CONTROL[measure]})); "
        "numbers(list(estimate=fit$beta, tau2=fit$tau2))",
        tolerance={"OR": 1e-6, "IRR": 1e-5}[measure],
        needs=needs,
    )


def _more_exact():
    for name in ("nielweise2007", "hahn2001", "hine1989", "lee2004", "simulated-counts-2"):
        yield _optimal(BY_NAME[name])
    counts = "c(ai, ci), c(n1i - ai, n2i - ci)"
    for name in ("hine1989", "damico2009", "cannon2006"):
        yield _glm_profile(BY_NAME[name], "OR", counts, "binomial()")
    for name in ("hine1989", "cannon2006"):
        yield _glm_profile(BY_NAME[name], "RR", counts, "binomial('log')")
        yield _glm_profile(BY_NAME[name], "RD", counts, "binomial('identity')")
    yield _glm_profile(BY_NAME["hart1999"], "IRR", "c(x1i, x2i), c(t1i, t2i)", "poisson()")
    yield _random_glmm(BY_NAME["nielweise2007"], "OR", {"metafor": "5.0"})
    yield _random_glmm(BY_NAME["nielweise2008"], "IRR", {"metafor": "3.8", "lme4": "1.1"})


def cases():
    yield from _more_exact()
    for table in TABLES:
        for measure in MH_MEASURES.get(table.kind, ()):
            # There the continuity correction overshoots, which runs as a named divergence.
            options = {"correct": False} if table.name == "simulated-rates-2" else {}
            yield pooled("rma_mh", table, measure=measure, **options)
        if table.kind == "counts":
            yield pooled("rma_peto", table)
            yield _conditional(table)
    for name in ("nielweise2007", "simulated-counts-1", "simulated-counts-4"):
        table = BY_NAME[name]
        yield pooled("rma_mh", table, correct=False, level=90)
        yield pooled("rma_mh", table, measure="RR", add=0.25, to="all", drop00=False)
        yield pooled("rma_peto", table, add=0.25, to="all")
    yield pooled("rma_mh", BY_NAME["nielweise2008"], measure="IRR", correct=False)
    yield from (
        _conditional_glmm(BY_NAME[name]) for name in ("nielweise2007", "hahn2001", "hine1989")
    )
