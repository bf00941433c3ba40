"""The table of effect measures: one small function for each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.special import poch

from metafuse.effects.inputs import (
    Correlation,
    Mean,
    Proportion,
    Rate,
    Summaries,
    TwoByTwo,
    TwoMeans,
    TwoRates,
)
from metafuse.effects.scales import SCALES, Scale
from metafuse.errors import choose
from metafuse.numerics.arrays import Array, floats
from metafuse.numerics.stratified import null_moments


class Effect(NamedTuple):
    """Estimates and their sampling variances."""

    yi: Array
    vi: Array


Formula = TypeVar("Formula", bound=Callable[..., Effect])


@dataclass(frozen=True)
class Measure:
    """An effect measure. One with no ``needs`` is only ever reported, never computed."""

    code: str
    name: str
    scale: Scale
    needs: type[Summaries] | None = None
    formula: Callable[..., Effect] | None = None
    add: float = 0.5  # the default zero-cell correction
    corrects_bias: bool = False  # whether the formula takes `correct`

    @property
    def label(self) -> str:
        """The measure on its analysis scale, as in 'log risk ratio'."""
        return self.scale.prefix + self.name


MEASURES = {
    "GEN": Measure("GEN", "effect", SCALES["raw"]),
    "HR": Measure("HR", "hazard ratio", SCALES["log"]),
}


def find_measure(code: object) -> Measure:
    """The measure with this code."""
    return MEASURES[choose("measure", code, MEASURES)]


def measure(
    code: str, *, needs: type[Summaries], name: str, scale: str = "raw", **options: Any
) -> Callable[[Formula], Formula]:
    """Enter a formula in the table."""

    def register(formula: Formula) -> Formula:
        MEASURES[code] = Measure(code, name, SCALES[scale], needs, formula, **options)
        return formula

    return register


@measure("OR", needs=TwoByTwo, scale="log", name="odds ratio")
def log_odds_ratio(t: TwoByTwo) -> Effect:
    """Woolf (1955)."""
    return Effect(yi=np.log(t.a * t.d / (t.b * t.c)), vi=1 / t.a + 1 / t.b + 1 / t.c + 1 / t.d)


@measure("RR", needs=TwoByTwo, scale="log", name="risk ratio")
def log_risk_ratio(t: TwoByTwo) -> Effect:
    """Katz et al. (1978)."""
    return Effect(
        yi=np.log(t.a / t.n1) - np.log(t.c / t.n2),
        vi=t.b / (t.a * t.n1) + t.d / (t.c * t.n2),
    )


@measure("RD", needs=TwoByTwo, name="risk difference")
def risk_difference(t: TwoByTwo) -> Effect:
    """With the two binomial variances."""
    return Effect(yi=t.a / t.n1 - t.c / t.n2, vi=t.a * t.b / t.n1**3 + t.c * t.d / t.n2**3)


@measure("PETO", needs=TwoByTwo, scale="log", name="odds ratio (Peto)")
def peto_log_odds_ratio(t: TwoByTwo) -> Effect:
    """(O − E) / V (Yusuf et al. 1985)."""
    excess, variance = null_moments(t.a, t.b, t.c, t.d)
    return Effect(yi=excess / variance, vi=1 / variance)


@measure("AS", needs=TwoByTwo, name="arcsine difference", add=0.0)
def arcsine_difference(t: TwoByTwo) -> Effect:
    """Rücker et al. (2009)."""
    return Effect(yi=_angle(t.a / t.n1) - _angle(t.c / t.n2), vi=1 / (4 * t.n1) + 1 / (4 * t.n2))


@measure("IRR", needs=TwoRates, scale="log", name="incidence rate ratio")
def log_rate_ratio(r: TwoRates) -> Effect:
    """With the Poisson variance (Rothman et al. 2008)."""
    return Effect(yi=np.log(r.x1 / r.t1) - np.log(r.x2 / r.t2), vi=1 / r.x1 + 1 / r.x2)


@measure("IRD", needs=TwoRates, name="incidence rate difference")
def rate_difference(r: TwoRates) -> Effect:
    """With the Poisson variance (Rothman et al. 2008)."""
    return Effect(yi=r.x1 / r.t1 - r.x2 / r.t2, vi=r.x1 / r.t1**2 + r.x2 / r.t2**2)


@measure("MD", needs=TwoMeans, name="mean difference")
def mean_difference(g: TwoMeans) -> Effect:
    """Without assuming equal variances (Borenstein 2009)."""
    return Effect(yi=g.m1 - g.m2, vi=g.sd1**2 / g.n1 + g.sd2**2 / g.n2)


@measure("SMD", needs=TwoMeans, name="standardised mean difference", corrects_bias=True)
def standardised_mean_difference(g: TwoMeans, correct: bool) -> Effect:
    """Hedges' g (Hedges 1981), with the large-sample variance of Hedges (1982)."""
    df = g.n1 + g.n2 - 2
    d = (g.m1 - g.m2) / np.sqrt(((g.n1 - 1) * g.sd1**2 + (g.n2 - 1) * g.sd2**2) / df)
    yi = d * _hedges_factor(df) if correct else d
    return Effect(yi=yi, vi=1 / g.n1 + 1 / g.n2 + yi**2 / (2 * (g.n1 + g.n2)))


@measure("ROM", needs=TwoMeans, scale="log", name="ratio of means", corrects_bias=True)
def log_ratio_of_means(g: TwoMeans, correct: bool) -> Effect:
    """Hedges et al. (1999), with the bias correction of Lajeunesse (2015)."""
    v1, v2 = g.sd1**2 / (g.n1 * g.m1**2), g.sd2**2 / (g.n2 * g.m2**2)
    return Effect(yi=np.log(g.m1 / g.m2) + ((v1 - v2) / 2 if correct else 0), vi=v1 + v2)


@measure("COR", needs=Correlation, name="correlation")
def correlation(c: Correlation) -> Effect:
    """With its large-sample variance (Borenstein 2009)."""
    return Effect(yi=c.r, vi=np.where(c.n > 2, (1 - c.r**2) ** 2 / (c.n - 1), np.nan))


@measure("ZCOR", needs=Correlation, scale="fisher", name="correlation")
def fisher_z(c: Correlation) -> Effect:
    """Fisher (1921)."""
    return Effect(yi=np.arctanh(c.r), vi=1 / (c.n - 3))


@measure("PR", needs=Proportion, name="proportion")
def proportion(p: Proportion) -> Effect:
    """With the binomial variance."""
    return Effect(yi=p.x / p.n, vi=p.x * p.m / p.n**3)


@measure("PLO", needs=Proportion, scale="logit", name="proportion")
def log_odds(p: Proportion) -> Effect:
    """With its large-sample variance."""
    return Effect(yi=np.log(p.x / p.m), vi=1 / p.x + 1 / p.m)


@measure("PFT", needs=Proportion, scale="double-arcsine", name="proportion", add=0.0)
def double_arcsine(p: Proportion) -> Effect:
    """Freeman and Tukey (1950), halved so that it is on the scale of the single arcsine."""
    return Effect(
        yi=(_angle(p.x / (p.n + 1)) + _angle((p.x + 1) / (p.n + 1))) / 2, vi=1 / (4 * p.n + 2)
    )


@measure("IRLN", needs=Rate, scale="log", name="incidence rate")
def log_rate(r: Rate) -> Effect:
    """With the Poisson variance (Rothman et al. 2008)."""
    return Effect(yi=np.log(r.x / r.t), vi=1 / r.x)


@measure("MN", needs=Mean, name="mean")
def mean(g: Mean) -> Effect:
    """With variance sd² / n."""
    return Effect(yi=g.m, vi=g.sd**2 / g.n)


def _angle(p: Array) -> Array:
    return np.arcsin(np.sqrt(p))


def _hedges_factor(df: Array) -> Array:
    """Γ(df/2) / (√(df/2) Γ((df − 1)/2)), as one ratio so that large trials do not overflow."""
    return floats(np.where(df > 1, poch((df - 1) / 2, 0.5) / np.sqrt(df / 2), np.nan))
