"""combine_pvalues against R's gmeta."""

import mpmath as mp

import metafuse as mf
from validation.calls import label
from validation.case import CLOSED_FORM, Case, Data, Divergence
from validation.cases.gmeta import BCG, NEEDS, ULCER


def _one_sided(data):
    r = f"with({data.r}, data.frame(p=pnorm(yi / sei), w))"
    return Data(f"{data.name}-p", r, data.needs, live_only=data.live_only)


def _simulated(k, power):
    return Data(
        f"simulated-p-{k}-{power}", f"{{ set.seed({k}); data.frame(p=runif({k})^{power}) }}"
    )


def combined(data, method, field="pval", tolerance=CLOSED_FORM, weights=False):
    """The field "pval" is compared as a logarithm, and "p" absolutely."""
    return Case(
        "combine_pvalues",
        label(method, field, "weights" * weights),
        data,
        lambda d: {
            field: mf.combine_pvalues(d.p, method=method, weights=d.w if weights else None).pval
        },
        f"numbers(list({field}=gmeta(d$p, gmi.type='pvalue', method='{method}'"
        f"{', weight=d$w' * weights})$combined.pvalue))",
        tolerance,
        NEEDS,
    )


def cases():
    few = [_simulated(k, power) for k in (2, 5, 10) for power in (0.5, 1, 3)]
    for data in (*few, _simulated(30, 2), _simulated(200, 1), _one_sided(BCG), _one_sided(ULCER)):
        yield from (combined(data, method) for method in ("normal", "stouffer", "max"))
        yield from (combined(data, method, "p", 1e-12) for method in ("fisher", "min", "tippett"))
    for data in (*few, _simulated(30, 2), _one_sided(BCG)):
        yield combined(data, "sum", "p", 1e-11)


def _precisely(formula):
    def truth(d):
        with mp.workdps(200):
            return {"pval": float(formula([mp.mpf(p) for p in d.p], d))}

    return truth


@_precisely
def _fisher(p, _):
    return mp.gammainc(len(p), -mp.log(mp.fprod(p)), regularized=True)


@_precisely
def _tippett(p, _):
    return 1 - (1 - min(p)) ** len(p)


@_precisely
def _irwin_hall(p, _):
    k, x = len(p), sum(p)
    terms = ((-1) ** j * mp.binomial(k, j) * (x - j) ** k for j in range(int(x) + 1))
    return sum(terms) / mp.factorial(k)


@_precisely
def _weighted_stouffer(p, d):
    z = [mp.sqrt(2) * mp.erfinv(2 * x - 1) for x in p]
    return mp.ncdf(mp.fdot(z, d.w) / mp.norm(list(d.w)))


DIVERGENCES = [
    Divergence(
        "gmeta's Fisher p-value rounds to 0",
        "Below about 1e-16 gmeta gives 0. On the BCG trials the p-value is 9e-52.",
        combined(_one_sided(BCG), "fisher"),
        _fisher,
    ),
    Divergence(
        "gmeta's Tippett p-value rounds to 0",
        "Below about 1e-16 gmeta gives 0. On the BCG trials the p-value is 1e-23.",
        combined(_one_sided(BCG), "tippett"),
        _tippett,
    ),
    Divergence(
        "gmeta approximates the sum of more than 30 p-values",
        "gmeta uses a normal law, which is poor in the tail. metafuse uses the Irwin-Hall law.",
        combined(_simulated(41, 3), "sum"),
        _irwin_hall,
    ),
    Divergence(
        "gmeta's sum of large p-values loses its digits",
        "The textbook formula for the Irwin-Hall law cancels when the sum is over k / 2. "
        "metafuse works from the nearer tail, with positive terms only.",
        combined(_simulated(30, 0.2), "sum"),
        _irwin_hall,
    ),
    Divergence(
        "gmeta ignores the weights of p-values",
        "gmeta accepts weights and does not use them. metafuse uses them in Stouffer's method, and "
        "refuses them in the others.",
        combined(_one_sided(BCG), "stouffer", weights=True),
        _weighted_stouffer,
    ),
]
