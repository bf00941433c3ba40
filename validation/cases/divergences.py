"""Where metafuse does not give R's answer, and why."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import metafuse as mf
from validation.case import Case, Data, Divergence
from validation.cases.counts import pooled
from validation.cases.effects import escalc
from validation.cases.rma import R2_OF_NOISE, rma
from validation.fields import fit_fields
from validation.slow import Normal
from validation.tables import BY_NAME, Studies, metadat

HARD = pd.read_csv(Path(__file__).parents[2] / "data" / "hard_reml.csv")
BCG = "metafor::escalc('RR', tpos, tneg, cpos, cneg, data=metadat::dat.bcg)"


def _bcg(name, columns):
    return Data(name, f"with({BCG}, data.frame({columns}))", {"metadat": "1.2"})


def _by_default(data, fields=("tau2",), mods=None, **options):
    """rma as a user would call it, with metafor's default settings. A failure in R is NaN."""
    extra = "".join(f', {name}="{value}"' for name, value in options.items())
    extra += f", mods={mods}" if mods else ""
    listed = ", ".join(f"{name}=fit${name}, unit.{name}=0" for name in fields)
    return Case(
        "rma",
        "default-settings",
        data,
        lambda d: fit_fields(mf.rma(d, mods=mods, **options)),
        f"fit <- tryCatch(rma(yi, vi, data=d{extra}), error=function(e) list(tau2=NaN)); "
        f"numbers(list({listed}))",
        tolerance=1e-9,
    )


def _hard(name):
    rows = HARD[HARD["case"] == name]
    columns = ", ".join(f"{c}=c({', '.join(map(str, rows[c]))})" for c in ("yi", "vi"))
    return _by_default(Data(name, f"data.frame({columns})"))


def _reml(d):
    return {"tau2": Normal(d["yi"], d["vi"]).best_tau2(restricted=True)}


def _through_the_origin(d):
    model = Normal(d["yi"], d["vi"], d[["ablat"]].to_numpy())
    return {"tau2": model.best_tau2(restricted=True), "QE": model.gls(0)[2]}


def _r2_of_nothing(d):
    if "ai" in d:
        a, b, c, e = (
            np.array([d.ai, d.n1i - d.ai, d.ci, d.n2i - d.ci]) + np.equal(d.ai * d.ci, 0).values / 2
        )
        d = {"yi": np.log(a * e / (b * c)), "vi": 1 / a + 1 / b + 1 / c + 1 / e}
    total = Normal(d["yi"], d["vi"]).best_tau2(restricted=False)
    return {"R2": 0.0 if total == 0 else np.nan}


def _peto_pvalue(d):
    d = d[d.ai + d.ci > 0]
    n, events = d.n1i + d.n2i, d.ai + d.ci
    mean, variance = stats.hypergeom.stats(*(x.astype(int) for x in (n, events, d.n1i)))
    q = np.sum((d.ai - mean) ** 2 / variance) - np.sum(d.ai - mean) ** 2 / np.sum(variance)
    return {"QEp": stats.chi2.sf(q, len(d) - 1)}


DIVERGENCES = [
    Divergence(
        "REML does not converge",
        "metafor's Fisher scoring oscillates and stops with an error. metafuse brackets every "
        "peak of the likelihood, so it always converges.",
        _hard("nonconv_1"),
        _reml,
    ),
    Divergence(
        "REML stops at a local maximum",
        "metafor climbs the nearest peak, whatever its settings. metafuse returns the highest.",
        _hard("localmax_1"),
        _reml,
    ),
    Divergence(
        "tau² depends on the units",
        "metafor's tolerances are absolute. Here the BCG effects are multiplied by 1e-4, and the "
        "estimator is Paule-Mandel.",
        _by_default(_bcg("bcg-rescaled", "yi=1e-4 * c(yi), vi=1e-8 * vi"), method="PM"),
        lambda d: {"tau2": Normal(d["yi"], d["vi"]).q_root(len(d) - 1)},
    ),
    Divergence(
        "tau² and Q without an intercept",
        "For `~ 0 + ablat` on the BCG trials, metafor's REML estimate is not the maximum of its "
        "own likelihood: its `logLik` is higher with tau² fixed at metafuse's estimate. Nor is "
        "its Q the weighted sum of squared residuals.",
        _by_default(_bcg("bcg-ablat", "yi=c(yi), vi, ablat"), ("tau2", "QE"), "~ 0 + ablat"),
        _through_the_origin,
    ),
    Divergence(
        "A moderator far from zero",
        "metafor loses digits when a moderator's mean dwarfs its spread: about 1e-10 with calendar "
        "years, which the parity cases therefore centre, and more with the years plus 100,000 "
        "used here.",
        _by_default(
            _bcg("bcg-days", "yi=c(yi), vi, day=year + 1e5"), ("QE",), "~ day", method="EE"
        ),
        lambda d: {"QE": Normal(d["yi"], d["vi"], [(1, x) for x in d["day"]]).gls(0)[2]},
    ),
    *(
        Divergence(
            f"R² with no heterogeneity to explain, on {name}",
            "The ML estimate of tau² is 0 with and without moderators. metafor stops just short "
            "of 0 in both, and reports the ratio of the two remainders.",
            rma(BY_NAME[name], mods=BY_NAME[name].mods, method="ML"),
            _r2_of_nothing,
        )
        for name in R2_OF_NOISE
    ),
    Divergence(
        "A group with nobody in it",
        "metafor adds 0.5 to each cell of the empty group, and reports an odds ratio. metafuse "
        "gives the study no effect, and a model drops it with a warning.",
        escalc(
            metadat(
                "bourassa1996",
                "counts",
                "lh.le; lh.le + lh.re; rh.le; rh.le + rh.re",
                part="[28, ]",
                alias="bourassa1996-row-28",
            ),
            "OR",
        ),
        lambda d: {"yi": np.nan},
    ),
    Divergence(
        "The continuity correction overshoots",
        "When observed and expected events differ by less than 0.5, metafor's correction carries "
        "the difference past zero, so identical groups show some association. metafuse stops at 0.",
        pooled(
            "rma_mh",
            Studies(
                "identical-groups",
                "data.frame(ai=c(5, 3), n1i=10, ci=c(5, 3), n2i=10)",
                {},
                "counts",
            ),
        ),
        lambda d: {"MH": 0.0},
    ),
    Divergence(
        "Degrees of freedom of Peto's Q",
        "With `drop00=False`, metafor counts a study with no events as a degree of freedom, though "
        "it adds nothing to Q. metafuse does not. By default the two agree.",
        pooled("rma_peto", BY_NAME["nielweise2007"], drop00=False),
        _peto_pvalue,
    ),
]
