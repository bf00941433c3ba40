"""exact1, exact2 and ordered_effect against gmeta, and where gmeta is wrong."""

import numpy as np
from scipy import integrate, optimize, special, stats

import metafuse as mf
from metafuse.numerics.logistic_sum import LogisticSum
from metafuse.numerics.unconditional import MISS, Arm, DifferenceTest, evidence
from validation.case import Case, Data, Divergence
from validation.fields import fit_fields
from validation.tables import BY_NAME

GMETA = {"gmeta": "2.3"}
POINTS = 401


def _tables(name, *rows):
    """Made-up tables, each as (ai, n1i, ci, n2i)."""
    columns = zip(("ai", "n1i", "ci", "n2i"), zip(*rows, strict=True), strict=True)
    listed = ", ".join(f"{column}=c({', '.join(map(str, x))})" for column, x in columns)
    return Data(f"simulated-{name}", f"data.frame({listed})")


SMALL = _tables("small-tables", (2, 20, 6, 22), (0, 15, 3, 14), (5, 30, 7, 25))
RARE = _tables("rare-tables", (0, 60, 2, 55), (1, 80, 0, 75), (0, 50, 0, 52), (2, 70, 7, 66))
COMMON = _tables("common-tables", (12, 40, 7, 38), (30, 45, 25, 44), (9, 30, 12, 35))
STRONG = _tables("strong-tables", (1, 40, 12, 40), (0, 30, 14, 30), (1, 35, 10, 25))
ONE_ARM = _tables("one-arm-tables", (0, 20, 6, 22), (0, 15, 3, 14), (0, 30, 7, 25))
LEVEL = _tables("level-tables", (2, 20, 2, 10), (1, 15, 4, 20), (4, 30, 6, 30))
MIXED = _tables("mixed-tables", (4, 25, 4, 32), (11, 29, 8, 23), (0, 34, 22, 34), (0, 16, 16, 22))
SPLIT = _tables(
    "split-tables", (7, 36, 4, 31), (4, 18, 5, 39), (3, 16, 2, 16), (0, 14, 12, 14), (1, 20, 15, 20)
)
BCG = BY_NAME["bcg"]
BCG_EFFECTS = Data(
    "bcg-with-sizes",
    "with(metadat::dat.bcg, data.frame(yi=log(tpos * cneg / (tneg * cpos)), "
    "sei=sqrt(1 / tpos + 1 / tneg + 1 / cpos + 1 / cneg), n=tpos + tneg + cpos + cneg))",
    {"metadat": "1.2"},
)


def _gmeta(method, options=""):
    return f'gmeta(as.matrix(d[1:4]), gmi.type="2x2", method="{method}"{options})'


def _limits(fit):
    return {"ci": [fit.ci_lb, fit.ci_ub]}


# exact1


def _exact1(name, table, python, fields, tolerance, options=", gmo.xgrid=-3:1"):
    failed = "function(e) list(combined.ci=c(NaN, NaN))"
    r = f"g <- tryCatch({_gmeta('exact1', options)}, error={failed})"
    return Case("gmeta_exact1", name, table, python, f"{r}; numbers({fields})", tolerance, GMETA)


def _odds_ratios(table, level, given=False):
    def ours(d):
        fit = mf.gmeta(d, method="exact1", level=level, weights=_root_n(d) if given else None)
        return {"odds_ratio": np.exp([fit.estimate, fit.ci_lb, fit.ci_ub])}

    fields = "list(odds_ratio=exp(c(g$combined.mean, g$combined.ci)))"
    options = f", gmo.xgrid=-3:1, ci.level={level}{ROOT_N * given}"
    return _exact1(f"level={level}", table, ours, fields, 1e-3, options)


def _root_n(d):
    return np.sqrt(d.n1i + d.n2i)


ROOT_N = ", weight=sqrt(d$n1i + d$n2i)"


def _weighted(d):
    return mf.gmeta(d, method="exact1", weights=_root_n(d))


def _curve(table):
    return _exact1(
        "curve",
        table,
        lambda d: {"cdf": _weighted(d).cd().cdf(np.linspace(-1.5, 1, 11))},
        "list(cdf=g$combined.cd)",
        1e-9,
        f", gmo.xgrid=seq(-1.5, 1, by=0.25){ROOT_N}",
    )


def _liu_score(d, w, psi):
    """The combined normal score, from sums over the whole of each table's support."""
    scores = []
    for a, n1, c, n2 in d[["ai", "n1i", "ci", "n2i"]].to_numpy(int):
        u = np.arange(max(0, a + c - n2), min(n1, a + c) + 1)
        logs = stats.binom.logpmf(u, n1, 0.5) + stats.binom.logpmf(a + c - u, n2, 0.5) + psi * u
        up, down = (special.logsumexp(logs, b=(1 + side * np.sign(u - a)) / 2) for side in (1, -1))
        size = special.ndtri_exp(min(up, down) - special.logsumexp(logs))
        scores.append(size if up < down else -size)
    return np.dot(w, scores) / np.linalg.norm(w)


def _liu(d, w, *probabilities):
    def gap(psi, p):
        return _liu_score(d, w, psi) - special.ndtri(p)

    return [optimize.brentq(gap, -15, 5, (p,), xtol=1e-13) for p in probabilities]


def _pooled_weights(d):
    p1, p2 = d.ai.sum() / d.n1i.sum(), d.ci.sum() / d.n2i.sum()
    return (1 / (d.n1i * p1 * (1 - p1)) + 1 / (d.n2i * p2 * (1 - p2))) ** -0.5


def _fitted_weights(d):
    """The default weights as percentages, by Gauss-Jacobi quadrature and Nelder-Mead."""
    a, n1, c, n2 = (d[[name]].to_numpy() for name in ("ai", "n1i", "ci", "n2i"))

    def treated(p, psi):
        return special.expit(special.logit(p) + psi)

    def joint(theta):
        p, mass = special.roots_sh_jacobi(80, np.exp(theta[:2]).sum() - 1, np.exp(theta[0]))
        likelihood = stats.binom.pmf(a, n1, treated(p, theta[2])) * stats.binom.pmf(c, n2, p)
        return p, likelihood * mass / mass.sum()

    def loss(theta):
        return -np.log(joint(theta)[1].sum(axis=1)).sum()

    theta = optimize.minimize(loss, [0.1, 3, -1], method="Nelder-Mead", tol=1e-8).x
    p, mass = joint(theta)
    p2 = mass @ p / mass.sum(axis=1)
    p1 = treated(p2, theta[2])
    w = (1 / (d.n1i * p1 * (1 - p1)) + 1 / (d.n2i * p2 * (1 - p2))) ** -0.5
    return {"weight": 100 * w / w.sum()}


def _default_limits(table):
    def ours(d):
        return _limits(mf.gmeta(d, method="exact1"))

    return _exact1("default-weights", table, ours, "list(ci=g$combined.ci)", 1e-5)


# exact2


def _exact2(name, table, python, fields, tolerance, options="", points=POINTS):
    call = _gmeta("exact2", f", gmo.xgrid=1:{points}{options}")
    r = f"set.seed(1); g <- {call}; numbers({fields})"
    return Case("gmeta_exact2", name, table, python, r, tolerance, GMETA)


def _tests(d):
    return [DifferenceTest(Arm(t.ai, t.n1i), Arm(t.ci, t.n2i)) for t in d.itertuples()]


def _on_grid(d):
    """The limits by metafuse's tails and null law, on gmeta's grid and with its running maximum."""
    rough = mf.rma_mh(d, measure="RD")
    reach = min(1, 15 * max(-rough.ci_lb, rough.ci_ub))
    grid, w = np.union1d(np.linspace(-reach, reach, POINTS - 1), 0), (d.n1i + d.n2i).to_numpy(float)
    tails = np.array([test.tails(grid) for test in _tests(d)])
    least = LogisticSum(w).quantile(special.ndtri([0.025]))
    low = w @ evidence(np.maximum.accumulate(tails[..., 0], axis=1)) < least
    high = w @ evidence(np.maximum.accumulate(tails[:, ::-1, 1], axis=1)) < least
    return {"ci": [grid[low][-1], grid[::-1][high][-1]]}


def _tian(d, **options):
    return mf.gmeta(d, method="exact2", **options)


def _within_two_steps(name, table, python):
    fields = "with_unit(list(ci=g$combined.ci), diff(range(g$x.grids)))"
    return _exact2(name, table, python, fields, 2 / (POINTS - 2))


def _study_pvalues(table):
    """gmeta reports each study's p-value up to ½. Its sums stop early, at about 1e-4."""

    def ours(d):
        grid = np.union1d(np.linspace(-1, 1, 100), 0)
        tails = [np.maximum.accumulate(test.tails(grid)[:, 0]) for test in _tests(d)]
        return {"p": np.minimum(np.transpose(tails) + MISS, 0.4)}

    return _exact2("studies", table, ours, "list(p=pmin(g$individual.cds, 0.4))", 1e-4, points=101)


def _probable(n, low, high):
    return np.arange(int(stats.binom.ppf(1e-9, n, low)), int(stats.binom.isf(1e-9, n, high)) + 1)


def _nested_logits(a, n1, c, n2, near):
    """One table's logit p-values at ``near``, from every probable outcome on a fine grid."""
    risks = np.linspace(*stats.binomtest(c, n2).proportion_ci(0.9995), 15)
    reach = 7 * np.sqrt((a + 1) / n1**2 + (c + 1) / n2**2)
    extremes = np.clip(risks[[0, -1]] + a / n1 - c / n2 + [-reach, reach], 1e-9, 1 - 1e-9)
    x, y = _probable(n1, *extremes), _probable(n2, *np.clip(risks[[0, -1]], 1e-9, 1 - 1e-9))
    u, v = (x[:, None] + 0.5) / (n1 + 1), (y + 0.5) / (n2 + 1)
    differences, se = x[:, None] / n1 - y / n2, np.sqrt(u * (1 - u) / n1 + v * (1 - v) / n2)
    seen = a - x[0], c - y[0]
    span = differences[seen] + reach * np.linspace(-1, 1, 2001 if se.size < 3e3 else 101)
    grid = np.unique(np.concatenate([span, near, -risks, 1 - risks]))
    grid = grid[(grid >= span[0]) & (grid <= span[-1])]
    treated = grid[:, None] + risks
    mass1 = stats.binom.pmf(x[:, None], n1, np.clip(treated, 0, 1)[:, None])
    mass2, tails = stats.binom.pmf(y[:, None], n2, risks), []
    for delta, mass, p in zip(grid, mass1, treated, strict=True):
        t = (differences - delta) / se
        above = (t > t[seen] + 1e-9) / 2 + (t > t[seen] - 1e-9) / 2
        tail = np.sum(mass * (above @ mass2), axis=0)[(p >= 0) & (p <= 1)]
        tails.append([tail.max(initial=0), (1 - tail).max(initial=0)])
    up, down = np.transpose(tails)
    nested = np.maximum.accumulate(up), np.maximum.accumulate(down[::-1])[::-1]
    return [special.logit(np.minimum(np.interp(near, grid, p) + 5e-4, 1 - 1e-6)) for p in nested]


def _tian_truth(d, level=0.95, near=(-0.7, 0.1, 1601)):
    """The limits by brute force, with the null law from Gil-Pelaez's formula."""
    near, w = np.linspace(*near), ((d.n1i + d.n2i) / (d.n1i + d.n2i).sum()).to_numpy()
    rows = d[["ai", "n1i", "ci", "n2i"]].to_numpy(int)
    up, down = np.tensordot(w, [_nested_logits(*row, near) for row in rows], 1)

    def excess(s):
        def wave(t):
            return np.sin(t * s) / t * np.prod(np.pi * w * t / np.sinh(np.pi * w * t))

        return integrate.quad(wave, 0, 30, limit=200)[0] / np.pi + level / 2

    least = optimize.brentq(excess, -6, 0)
    return {"ci": [np.interp(least, up, near), np.interp(-least, -down, near)]}


def _tian_limits(name, table, options="", points=POINTS, **ours):
    fields = "list(ci=g$combined.ci)"
    return _exact2(name, table, lambda d: _limits(_tian(d, **ours)), fields, 1e-3, options, points)


# np.gmeta


def _ordered(name, python, fields, tolerance=1e-9):
    r = (
        "f <- function(d, seed=1) { set.seed(seed); "
        f"np.gmeta(d$yi, d$sei, n=d$n, m=7)$percentiles['min.unif', ] }}; numbers(list({fields}))"
    )
    return Case("ordered_effect", name, BCG_EFFECTS, python, r, tolerance, GMETA)


def _median_effect(d, seed=1):
    return np.array(mf.ordered_effect(d, m=7, rng=seed).cd().interval())


def cases():
    for table in (SMALL, RARE, COMMON):
        yield _odds_ratios(table, 0.95, given=table is RARE)  # its default weights diverge
        yield _curve(table)
        yield _within_two_steps("same-grid", table, _on_grid)
    yield _odds_ratios(COMMON, 0.8)
    yield _within_two_steps("default", COMMON, lambda d: _limits(_tian(d)))
    yield _study_pvalues(SMALL)


DIVERGENCES = [
    Divergence(
        "The exact1 curves saturate",
        "gmeta caps each study's curve at 1 − 1e-12 and loses its far tails, which moves the "
        "estimate for the BCG trials and makes the p-value 0. metafuse works in logs. Both are "
        "given the weights √n.",
        _exact1(
            "far-tails",
            BCG,
            lambda d: fit_fields(_weighted(d)),
            "list(estimate=g$combined.mean, pval=g$pvalue)",
            1e-8,
            f", gmo.xgrid=-1:1{ROOT_N}",
        ),
        lambda d: {
            "estimate": _liu(d, _root_n(d), 0.5),
            "pval": 2 * special.ndtr(-abs(_liu_score(d, _root_n(d), 0))),
        },
    ),
    Divergence(
        "The exact1 root search is coarse",
        "gmeta's `combined.mean` is really the median. It and the limits are found to within "
        "0.001 on the odds-ratio scale, which is a large error in a small odds ratio.",
        _exact1(
            "small-odds-ratio",
            STRONG,
            lambda d: {"points": _weighted(d).cd().ppf([0.025, 0.5, 0.975])},
            "list(points=c(g$combined.ci[1], g$combined.mean, g$combined.ci[2]))",
            1e-8,
            f", gmo.xgrid=-3:1{ROOT_N}",
        ),
        lambda d: {"points": _liu(d, _root_n(d), 0.025, 0.5, 0.975)},
    ),
    Divergence(
        "The exact1 median is off the grid",
        "gmeta reads the median and the spread from a grid that by default runs from −1 to 1. "
        "metafuse has no grid.",
        _exact1(
            "default-grid",
            SMALL,
            lambda d: fit_fields(_weighted(d)),
            "list(estimate=g$combined.median)",
            1e-8,
            ROOT_N,
        ),
        lambda d: {"estimate": _liu(d, _root_n(d), 0.5)},
    ),
    Divergence(
        "The exact1 weights are inexact for rare events",
        "For these four sparse tables, one of them with no events, gmeta's weights are up to 2% "
        "from those at the maximum of the marginal likelihood.",
        _exact1(
            "weights",
            RARE,
            lambda d: fit_fields(mf.gmeta(d, method="exact1")),
            "list(weight=100 * g$weight / sum(g$weight))",
            1e-5,
        ),
        _fitted_weights,
    ),
    Divergence(
        "exact1 fails if one group has no events",
        "gmeta stops with an error. The data still give an upper limit. The control risks here "
        "vary less than chance would make them, so the weights tend to √n₁.",
        _default_limits(ONE_ARM),
        lambda d: {"ci": [-np.inf, *_liu(d, np.sqrt(d.n1i), 0.975)]},
    ),
    Divergence(
        "exact1 fails if the control rates are equal",
        "gmeta stops with an error. The fitted beta law is then a point, and the weights are "
        "those of the pooled risks.",
        _default_limits(LEVEL),
        lambda d: {"ci": _liu(d, _pooled_weights(d), 0.025, 0.975)},
    ),
    Divergence(
        "The exact2 limits depend on the grid",
        "gmeta uses only the length of the grid that it is given, 201 points here. Each study's "
        "p-value is a running maximum over that grid, which misses narrow peaks, so the interval "
        "changes as the grid gets finer. metafuse locates the peaks.",
        _tian_limits("coarse-grid", MIXED, points=201),
        _tian_truth,
    ),
    Divergence(
        "The exact2 interval is always 95%",
        "gmeta ignores `ci.level`, which is 0.8 here.",
        _tian_limits("level=0.8", SMALL, ", ci.level=0.8", level=0.8),
        lambda d: _tian_truth(d, 0.8),
    ),
    Divergence(
        "The exact2 curve contradicts its interval",
        "gmeta splices the two one-sided curves in a way that moves their quantiles. This is "
        "the curve's 97.5% point minus the upper 95% limit.",
        _exact2(
            "curve",
            SPLIT,
            lambda d: {"gap": (fit := _tian(d)).cd().ppf(0.975) - fit.ci_ub},
            "list(gap=g$x.grids[g$combined.cd >= 0.975][1] - g$combined.ci[2])",
            1e-2,
        ),
        lambda d: {"gap": 0},
    ),
    Divergence(
        "exact2 misreads eta=Inf",
        'The documented `eta=Inf` combines 20 confidence levels; only the string "Inf" combines '
        "them all. metafuse always combines them all.",
        _tian_limits("eta=Inf", SMALL, ", eta=Inf"),
        _tian_truth,
    ),
    Divergence(
        "exact2 cannot run on large trials",
        "gmeta asks for 58 GB for the BCG trials, a number for every possible outcome of the "
        "largest. This case therefore does not call it, and records no answer for it. metafuse "
        "sums over the probable outcomes only.",
        Case(
            "gmeta_exact2",
            "not-run",
            BCG,
            lambda d: _limits(_tian(d)),
            "numbers(with_unit(list(ci=c(NaN, NaN)), 1e-3))",
            1e-2,
            GMETA,
        ),
        lambda d: _tian_truth(d, near=(-0.0012, 0.0001, 131)),
    ),
    Divergence(
        "np.gmeta chooses biased windows",
        "An integer division sets each target of gmeta's bootstrap to 0, so its windows push the "
        "interval to one side. For the median BCG effect, this is how far the limits move when "
        "the signs are flipped and flipped back.",
        _ordered(
            "sign-flip",
            lambda d: {"shift": _median_effect(d) + _median_effect(d.assign(yi=-d.yi))[::-1]},
            "shift=f(d) + rev(f(transform(d, yi=-yi)))",
        ),
        lambda d: {"shift": [0, 0]},
    ),
    Divergence(
        "np.gmeta depends on the order of the rows",
        "gmeta needs a sample size for each study, and does not sort the sizes with the "
        "estimates. metafuse needs none. This is how far the limits move, with the same seed, "
        "when the rows are sorted by their estimates.",
        _ordered(
            "row-order",
            lambda d: {"shift": _median_effect(d) - _median_effect(d.sort_values("yi"))},
            "shift=f(d) - f(d[order(d$yi), ])",
        ),
        lambda d: {"shift": [0, 0]},
    ),
    Divergence(
        "np.gmeta depends on the seed",
        "gmeta's limits come from 200 draws, and it reports no Monte Carlo error. This is the "
        "range of each limit over five seeds, with each package's defaults.",
        _ordered(
            "seeds",
            lambda d: {"range": np.ptp([_median_effect(d, seed) for seed in range(1, 6)], axis=0)},
            "range=apply(sapply(1:5, f, d=d), 1, function(x) diff(range(x)))",
            0.05,
        ),
        lambda d: {"range": [0, 0]},
    ),
]
