"""rma_glmm against metafor's rma.glmm."""

import numpy as np
from scipy import optimize, special

import metafuse as mf
from validation.calls import label, r_options
from validation.case import Case, Data, Divergence
from validation.fields import effect_fields, fit_fields
from validation.tables import BY_NAME, metadat

CATHETERS, DAMICO, HANNUM = (BY_NAME[n] for n in ("nielweise2007", "damico2009", "hannum2020"))
# lme4 fails on rates far from 1, so these are per 1,000 days.
DAYS = metadat("nielweise2008", "rates", "x1i; t1i / 1000; x2i; t2i / 1000", alias="catheter-days")
STROKES = Data(
    "hart1999-controls",
    "with(metadat::dat.hart1999, data.frame(xi=x2i, ti=t2i, year=year - 1990))",
    {"metadat": "1.2"},
)
INFECTIONS = Data(
    "nielweise2008-treated",
    "with(metadat::dat.nielweise2008, data.frame(xi=x1i, ti=t1i / 1000))",
    {"metadat": "1.2"},
)
RARE = Data(
    "simulated-rare-proportions",
    "data.frame(xi=c(0, 0, 0, 0, 1, 0, 25, 0, 3, 0), ni=seq(60, 150, 10))",
)

GLMER = (
    "glmCtrl=list(epsilon=1e-11, maxit=200), "
    'glmerCtrl=list(optimizer="bobyqa", tolPwrss=tol, optCtrl=list(rhoend=1e-10, maxfun=1e5))'
)
EXACT = (
    "intCtrl=list(rel.tol=1e-10, subdivisions=1000), dnchgprec=1e-14, hessianCtrl=list(r=4), "
    "optCtrl=list(rel.tol=1e-13, sing.tol=1e-20)"
)
# lme4's standard errors are off by up to 3e-5 at tolPwrss=1e-12, and it often fails below that.
# So take the tightest fit that it can make, and the tightest that has a saturated model too.
TIGHTEST = """fit <- NULL
for (tol in c(1e-14, 3e-14, 1e-13, 3e-13, 1e-12, 1e-11)) {{
  full <- tryCatch({call}, error=function(e) NULL)
  if (is.null(fit)) fit <- full
  if (!is.null(full) && !is.na(full$QE.LRT)) break
}}"""


def _ours(d, **options):
    fit = mf.rma_glmm(d, **options)
    return fit_fields(fit) | {f"predict.{name}": x for name, x in fit.predict().items()}


def _columns(table):
    rates = table in (STROKES, INFECTIONS)
    return getattr(table, "arguments", f"xi=xi, {'ti=ti' if rates else 'ni=ni'}, data=d")


def _fields(table, model, marginal):
    if table == HANNUM and not marginal:  # its standard errors are a named divergence
        return 'list(estimate=fit$beta, QE_LRT=fit$QE.LRT), fit[c("tau2", "H2")]'
    fields = [
        "term_fields(fit)",
        'fit[c("k", "p", "tau2", "H2", "QM", "QMp")]',
        "with_unit(list(I2=fit$I2), 100)",
        "list(QE_LRT=full$QE.LRT, QE_df=full$QE.df, QEp=full$QEp.LRT)",
        'prefixed("predict", predict(fit), c("pred", "se", "ci.lb", "ci.ub", "pi.lb", "pi.ub"), 1)',
    ]
    # With a zero cell the saturated model has no maximum, and unless glm fits it, R's Wald
    # statistic depends on where the search stops.
    if table not in (CATHETERS, DAMICO) or model not in ("UM.RS", "CM.EL"):
        fields.append("list(QE_Wld=full$QE.Wld)")
    if model == "UM.RS":
        fields.append("list(sigma2=fit$sigma2)")
    if marginal:  # elsewhere R's is another quantity, which is a named divergence
        fields.append("likelihood_fields(full)")
    return ", ".join(fields)


def glmm(table, measure, mods=None, **options):
    """Slow cases, and those that need lme4 at its limit, are only replayed under metafor 3.8."""
    model, random = options.get("model"), options.get("method", "ML") == "ML"
    exact, laplace = model == "CM.EL" and measure == "OR", model == "UM.RS" and random
    fragile = model == "UM.RS"
    call = (
        f'rma.glmm(measure="{measure}", {_columns(table)}{f", mods={mods}" if mods else ""}'
        f"{r_options(options)}, nAGQ={1 if laplace else 25}, "
        f"control=list({EXACT if exact else GLMER}))"
    )
    fit = TIGHTEST.format(call=call) if fragile else f"tol <- 1e-12; fit <- full <- {call}"
    marginal = exact or laplace or not (random or model == "UM.RS")
    needs = {"metafor": "5.0" if fragile or (exact and random) else "3.8", "lme4": "1.1"}
    return Case(
        "rma_glmm",
        label(measure, mods, **options),
        table,
        lambda d: _ours(d, measure=measure, mods=mods, **options),
        f"{fit}; numbers({_fields(table, model, marginal)})",
        1e-6 if exact else 1e-5,
        needs | ({"BiasedUrn": "1.0"} if exact else {}),
    )


def cases():
    for method in ("EE", "ML"):
        for model in ("UM.FS", "UM.RS", "CM.AL"):
            yield glmm(CATHETERS, "OR", model=model, method=method)
            yield glmm(DAMICO, "OR", "~ conceal", model=model, method=method, test="t")
        for model in ("UM.FS", "UM.RS", "CM.EL"):
            yield glmm(DAYS, "IRR", model=model, method=method)
        yield glmm(CATHETERS, "OR", model="CM.EL", method=method)
        yield glmm(BY_NAME["pritz1997"], "PLO", method=method)
        yield glmm(BY_NAME["debruin2009"], "PLO", "~ scq + ethnicity", method=method, level=90)
        yield glmm(HANNUM, "PLO", "~ objectivity", method=method)
        yield glmm(STROKES, "IRLN", "~ year", method=method)
        yield glmm(INFECTIONS, "IRLN", method=method)
    yield glmm(DAYS, "IRR", model="UM.FS", coding=1)
    yield glmm(DAYS, "IRR", model="UM.RS", coding=0)
    yield glmm(CATHETERS, "OR", model="UM.RS", drop00=False)
    yield glmm(CATHETERS, "OR", model="CM.AL", drop00=False)
    yield glmm(BY_NAME["bcg"], "OR", "~ I(ablat / 10 - 3)", model="CM.AL")
    yield glmm(BY_NAME["hine1989"], "OR", model="UM.FS")
    yield glmm(BY_NAME["hine1989"], "OR", model="CM.EL", method="EE")
    yield glmm(DAMICO, "OR", "~ conceal", model="CM.EL")
    yield Case(
        "rma_glmm",
        "escalc,IRLN",
        INFECTIONS,
        lambda d: effect_fields(mf.escalc(d, "IRLN")),
        'effect_fields(escalc("IRLN", xi=xi, ti=ti, data=d))',
    )


def _proportions(table, field, nodes=7, mods=None):
    """With lme4's default settings."""
    listed = {"loglik": "logLik(fit)", "tau2": "fit$tau2", "se": "fit$se, unit.se=0"}
    return Case(
        "rma_glmm",
        label("PLO", mods, field, nAGQ=nodes),
        table,
        lambda d: fit_fields(mf.rma_glmm(d, measure="PLO", mods=mods)),
        f'fit <- rma.glmm(measure="PLO", {_columns(table)}, mods={mods or "~ 1"}, nAGQ={nodes}); '
        f"numbers(list({field}={listed[field]}))",
        1e-6,
        {"metafor": "3.8", "lme4": "1.1"},
    )


def _binomial_normal(d, *moderators):
    """The maximum by a simplex search, with the integrals on a dense fixed grid."""
    from statsmodels.tools.numdiff import approx_hess3

    z = np.linspace(-8, 8, 1601)
    x, n = (d[name].to_numpy()[:, None] for name in ("xi", "ni"))
    log_choose = -np.log(n + 1) - special.betaln(x + 1, n - x + 1)
    design = np.column_stack([np.ones(len(d)), *moderators])

    def cost(theta):
        eta = (design @ theta[:-1])[:, None] + theta[-1] * z
        terms = x * eta - n * np.logaddexp(0, eta) + log_choose
        return -special.logsumexp(terms + special.log_softmax(-(z**2) / 2), axis=1).sum()

    top = optimize.minimize(cost, [*-np.ones(len(design.T)), 1], method="Nelder-Mead", tol=1e-9)
    se = np.sqrt(np.diag(np.linalg.inv(approx_hess3(top.x, cost, 5e-4))))
    return {"loglik": -top.fun, "tau2": top.x[-1] ** 2, "se": se[:-1]}


DIVERGENCES = [
    Divergence(
        "The log-likelihood of a mixed model for counts",
        "Where rma.glmm uses lme4's quadrature, the log-likelihood that it reports is not the "
        "marginal one that was maximised, so it and the information criteria cannot be compared "
        "with the equal-effects model's. metafuse reports the marginal log-likelihood.",
        _proportions(BY_NAME["pritz1997"], "loglik"),
        lambda d: {"loglik": _binomial_normal(d)["loglik"]},
    ),
    Divergence(
        "Seven quadrature points with many zero counts",
        "A zero count makes the integrand lopsided, and with a large tau² rma.glmm's default of "
        "seven points no longer follows it. metafuse chooses its points for each integral.",
        _proportions(RARE, "tau2"),
        lambda d: {"tau2": _binomial_normal(d)["tau2"]},
    ),
    Divergence(
        "Standard errors of a mixed model for counts",
        "lme4 takes differences of a likelihood that it computes with some noise, so its standard "
        "errors can be wrong in the fifth digit at any setting. metafuse uses exact derivatives.",
        _proportions(HANNUM, "se", 25, "~ objectivity"),
        lambda d: {"se": _binomial_normal(d, d["objectivity"] == "Subjective")["se"]},
    ),
]
