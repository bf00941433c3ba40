"""gmeta against R's gmeta: pivots with both links, Mantel-Haenszel and Peto."""

import numpy as np
from scipy import integrate, optimize, stats

import metafuse as mf
from validation.calls import label, r_options
from validation.case import Case, Data, Divergence
from validation.slow import Normal
from validation.tables import BY_NAME

NEEDS = {"gmeta": "2.3"}
LAPLACE = "inverse-laplace-cdf"
GRID = "seq(-10, 10, by=0.001)"
DEFAULT_GRID = "seq(-1, 1, by=0.001)"
INTERPOLATED = 2e-5  # gmeta reads its quantiles off the grid
SIMULATED = 0.02  # it draws the law of a weighted sum of Laplace variables
# The unit in which gmeta's robust1 bandwidth, √(1.349 se), equals metafuse's.
SAME_BANDWIDTH = "4 * median(sqrt(d$sei^2 + {tau2}))^2 / (1.349 * median(d$sei))"
Z = stats.norm.ppf(0.975)

_LOG_ODDS = "data.frame(yi=log(a * d / (b * c)), sei=sqrt(1/a + 1/b + 1/c + 1/d), w=sqrt(a + c))"
_ULCER = "e <- new.env(); data(ulcer, package='gmeta', envir=e); u <- unname(as.matrix(e$ulcer))"


def _bcg(name, change=""):
    cells = "with(metadat::dat.bcg, list(a=tpos, b=tneg, c=cpos, d=cneg))"
    return Data(name, f"within(with({cells}, {_LOG_ODDS}), {{{change}}})", {"metadat": "1.2"})


def _simulated(k, tau):
    return Data(
        f"simulated-pivots-{k}",
        f"{{ set.seed({k}); sei <- runif({k}, 0.2, 0.6); "
        f"data.frame(yi=rnorm({k}, 0.3, sqrt(sei^2 + {tau}^2)), sei, w=runif({k}, 1, 4)) }}",
    )


BCG = _bcg("bcg-pivots")
K5, K8, K42 = _simulated(5, 0.4), _simulated(8, 0.5), _simulated(42, 0.3)
ULCER = Data(
    "ulcer-pivots",
    f"{{ {_ULCER}; u[u == 0] <- 0.5; "
    f"with(list(a=u[, 1], b=u[, 2], c=u[, 3], d=u[, 4]), {_LOG_ODDS}) }}",
    NEEDS,
    live_only=True,
)
ULCER_COUNTS = Data(
    "ulcer-counts-for-pooling",
    f"{{ {_ULCER}; data.frame(ai=u[, 1], n1i=u[, 1] + u[, 2], ci=u[, 3], n2i=u[, 3] + u[, 4]) }}",
    NEEDS,
    live_only=True,
)


def _fields(fit):
    return {name: getattr(fit, name) for name in ("estimate", "se", "ci_lb", "ci_ub", "tau2")}


def pivots(data, method, note="", *, grid=GRID, tolerance=INTERPOLATED, weights=False, **options):
    """One call in both languages. A failure in R is NaN."""
    tau2 = options.get("tau2", 0)
    unit = SAME_BANDWIDTH.format(tau2=tau2) if "robust1" in method else "1"
    plain = {name.replace("level", "ci.level"): value for name, value in options.items()}
    extra = ", weight=d$w" * weights
    if tau2 and not isinstance(tau2, str):
        extra += f", tau2={plain.pop('tau2')} / u^2"
    return Case(
        "gmeta",
        label(method, "weights" * weights, note, **options),
        data,
        lambda d: _fields(mf.gmeta(d, method=method, weights="w" if weights else None, **options)),
        f"set.seed(1); u <- {unit}; fit <- tryCatch(gmeta(d[c('yi', 'sei')] / u, "
        f"method='{method}', gmo.xgrid={grid} / u{extra}{r_options(plain)}), error=function(e) "
        "list(combined.median=NaN, combined.ci=c(NaN, NaN), tau2=NaN)); "
        "numbers(list(estimate=u * fit$combined.median, ci_lb=u * fit$combined.ci[1], "
        "ci_ub=u * fit$combined.ci[2], tau2=u^2 * fit$tau2))",
        tolerance,
        NEEDS,
    )


def curves(data, weights=False, **options):
    """The general recipe, on Student curves."""

    def python(d):
        sources = [mf.cd.student_t(y, se, df=5) for y, se in zip(d.yi, d.sei, strict=True)]
        return _fields(mf.gmeta(sources, weights=d.w if weights else None, **options))

    return Case(
        "gmeta",
        label("curves", "weights" * weights, **options),
        data,
        python,
        f"x <- {GRID}; fit <- gmeta(Map(function(y, se) cbind(x, pt((x - y) / se, 5)), d$yi, "
        f"d$sei), gmi.type='cd', gmo.xgrid=x{', weight=d$w' * weights}{r_options(options)}); "
        "with(fit, list(estimate=combined.median, ci_lb=combined.ci[1], ci_ub=combined.ci[2]))",
        INTERPOLATED,
        NEEDS,
    )


def counts(data, method, fields, note="", storage="double"):
    return Case(
        "gmeta",
        label(method, note),
        data,
        lambda d: _fields(mf.gmeta(d, method=method)),
        f"m <- as.matrix(d[1:4]); storage.mode(m) <- '{storage}'; "
        f"fit <- gmeta(m, gmi.type='2x2', method='{method}'); "
        f"with(fit, numbers(list({fields})))",
        1e-12,
        NEEDS,
    )


def _pivot_cases(data, odd):
    for method in ("fixed-mle", "random-mm"):
        yield pivots(data, method)
        yield pivots(data, method, linkfunc=LAPLACE)
    yield pivots(data, "random-reml", tau2=0.3)
    yield pivots(data, "random-tau2", tau2=2, weights=True, level=0.9)
    for family in ("robust2", "robust2(sqrt12)", *["robust1"] * odd):
        yield pivots(data, f"fixed-{family}")
        yield pivots(data, f"random-{family}", tau2=0.3)


def cases():
    for data, odd in ((BCG, True), (K5, True), (K8, False), (ULCER, True)):
        yield from _pivot_cases(data, odd)
    for estimator in ("DL", "HS", "SJ", "HE", "ML", "EB"):
        yield pivots(BCG, "random-tau2", tau2=estimator)
    for method in ("fixed-mle", "fixed-robust1", "fixed-robust2", "fixed-robust2(sqrt12)"):
        yield pivots(K5, method, weights=True)
    yield pivots(K8, "random-robust2", tau2="DL", linkfunc=LAPLACE)
    yield from (curves(K8), curves(K8, weights=True), curves(K8, linkfunc=LAPLACE))
    yield curves(K8, method="fixed-robust2")
    simulated = {"linkfunc": LAPLACE, "tolerance": SIMULATED}
    yield pivots(K8, "fixed-mle", weights=True, **simulated)
    yield pivots(K42, "random-mm", **simulated)
    yield pivots(K5, "fixed-robust1", **simulated)
    yield pivots(K5, "random-robust1", tau2=0.3, **simulated)
    # gmeta reports the Mantel-Haenszel estimate and its sd on the odds-ratio scale.
    mh = "estimate=log(combined.mean), se=combined.sd / combined.mean"
    peto = "estimate=combined.mean, se=combined.sd, ci_lb=combined.ci[1], ci_ub=combined.ci[2]"
    for data in (*(BY_NAME[name] for name in ("bcg", "hine1989", "nielweise2007")), ULCER_COUNTS):
        yield counts(data, "MH", mh)
        yield counts(data, "Peto", peto)
    yield counts(BY_NAME["bcg"], "Mantel-Haenszel", mh)


def _limits(cdf):
    return {
        name: optimize.brentq(lambda x, q=q: cdf(x) - q, -6, 6, xtol=1e-13)
        for name, q in (("estimate", 0.5), ("ci_lb", 0.025), ("ci_ub", 0.975))
    }


def _wald(estimate, se):
    return {"estimate": estimate, "ci_lb": estimate - Z * se, "ci_ub": estimate + Z * se}


def _inverse_variance(d, tau2=0.0):
    w = 1 / (d.sei**2 + tau2)
    return _wald(np.average(d.yi, weights=w), w.sum() ** -0.5)


def _dersimonian_laird(d):
    w = d.sei**-2
    q = np.sum(w * (d.yi - np.average(d.yi, weights=w)) ** 2)
    return _inverse_variance(d, (q - len(d) + 1) / (w.sum() - np.sum(w**2) / w.sum()))


def _robust2(d, tau2):
    sd = np.sqrt(d.sei**2 + tau2).to_numpy()

    def terms(x):
        return (stats.norm.cdf(x, d.yi, sd) - 0.5) / sd

    scale = np.linalg.norm(terms(optimize.brentq(lambda x: terms(x).sum(), -6, 6, xtol=1e-14)))
    return _limits(lambda x: stats.norm.cdf(terms(x).sum() / scale))


def _laplace_sum(d, w, x):
    z = ((x - d.yi) / d.sei).to_numpy()
    return -np.sum(w * np.sign(z) * (np.log(2) + stats.norm.logcdf(-np.abs(z))))


def _laplace(d, w):
    """The limits, from the law of the sum by Fourier inversion (Gil-Pelaez 1951)."""
    w = np.asarray(w) / np.linalg.norm(w)

    def cdf(x):
        def integrand(t):
            return x * np.sinc(t * x / np.pi) / np.prod(1 + (w * t) ** 2)

        return 0.5 + integrate.quad(integrand, 0, 200, limit=500, epsabs=1e-12)[0] / np.pi

    critical = optimize.brentq(lambda x: cdf(x) - 0.975, 1, 5, xtol=1e-13)
    return _limits(lambda x: 0.5 + 0.475 * _laplace_sum(d, w, x) / critical)


def _local_weights(d):
    h = 2 * np.sqrt(d.sei * d.sei.median())
    return [stats.norm.pdf(d.yi, y, h) / d.sei.to_numpy() for y in d.yi]


def _robust1(d):
    fits = sorted(
        (np.average(d.yi, weights=w / d.sei), np.linalg.norm(w) / np.sum(w / d.sei))
        for w in _local_weights(d)
    )
    return _wald(*fits[len(d) // 2])


def _robust1_laplace(d):
    fits = sorted((_laplace(d, w) for w in _local_weights(d)), key=lambda fit: fit["estimate"])
    return fits[len(d) // 2]


def _width_ratio(d):
    widths = [
        np.ptp(mf.gmeta(d * u, method="random-robust1", tau2=0.3 * u**2).cd().interval()) / u
        for u in (10, 1)
    ]
    return {"ratio": widths[0] / widths[1]}


def _mantel_haenszel(d):
    from statsmodels.stats.contingency_tables import StratifiedTable

    cells = np.array([[d.ai, d.n1i - d.ai], [d.ci, d.n2i - d.ci]])
    low, high = StratifiedTable(cells).logodds_pooled_confint()
    return {"ci_lb": low, "ci_ub": high}


def _peto(d):
    sizes = (x.astype(int) for x in (d.n1i + d.n2i, d.ai + d.ci, d.n1i))
    mean, variance = stats.hypergeom.stats(*sizes)
    return {"estimate": np.sum(d.ai - mean) / np.sum(variance)}


DIVERGENCES = [
    Divergence(
        "gmeta's default grid cuts off the interval",
        "gmeta tabulates every curve from −1 to 1, whatever the data. On the BCG trials its lower "
        "limit is NA. metafuse has no grid.",
        pivots(BCG, "random-mm", "default-grid", grid=DEFAULT_GRID),
        _dersimonian_laird,
    ),
    Divergence(
        "gmeta's mean is that of a truncated curve",
        "The part of the curve beyond the grid is left out, so on the BCG trials the mean of a "
        "normal curve centred on −0.747 is given as −0.712.",
        Case(
            "gmeta",
            "random-mm,mean",
            BCG,
            lambda d: _fields(mf.gmeta(d, method="random-mm")),
            "list(estimate=gmeta(d[c('yi', 'sei')], method='random-mm')$combined.mean)",
            INTERPOLATED,
            NEEDS,
        ),
        lambda d: {"estimate": _dersimonian_laird(d)["estimate"]},
    ),
    Divergence(
        "gmeta's robust2 fails off the grid",
        "If the estimate is beyond the grid, gmeta stops with an error. Here 1 is taken from each "
        "BCG effect.",
        pivots(_bcg("bcg-shifted", "yi <- yi - 1"), "random-robust2", grid=DEFAULT_GRID, tau2=0.3),
        lambda d: _robust2(d, 0.3),
    ),
    Divergence(
        "gmeta's limits depend on the grid's step",
        "gmeta interpolates its quantiles linearly. With the step of 0.01 that its examples use, "
        "the BCG limits are wrong in the fourth decimal.",
        pivots(BCG, "fixed-mle", "coarse-grid", grid="seq(-10, 10, by=0.01)"),
        _inverse_variance,
    ),
    *(
        Divergence(
            f"gmeta's curves saturate, on {name}",
            "A study's curve rounds to 1 about 8.3 standard errors above its estimate, and "
            "gmeta's combination then jumps to 1. metafuse works with normal scores.",
            pivots(data, "fixed-mle"),
            _inverse_variance,
        )
        for name, data in {
            "one distant study": Data("one-distant", "data.frame(yi=c(0, 0, 0, -1.5), sei=0.1)"),
            "the BCG trials with signs reversed": _bcg("bcg-reversed", "yi <- -yi"),
        }.items()
    ),
    Divergence(
        "gmeta's REML is not REML",
        "gmeta iterates an approximation that does not maximise the restricted likelihood. It is "
        "also the default of the random robust methods. metafuse gives the maximum.",
        pivots(BCG, "random-reml"),
        lambda d: {"tau2": Normal(d.yi, d.sei**2).best_tau2(restricted=True)},
    ),
    Divergence(
        "gmeta's robust1 is too narrow for an even number of studies",
        "gmeta merges the two middle combinations as if they were independent, so four identical "
        "studies count as eight. metafuse averages their weights.",
        pivots(Data("four-identical", "data.frame(yi=rep(0.1, 4), sei=0.2)"), "fixed-robust1"),
        _inverse_variance,
    ),
    Divergence(
        "gmeta's robust1 depends on the units",
        "gmeta's bandwidth is √(1.349 se), so multiplying the BCG effects by 10 makes the interval "
        "about 20 times as wide. metafuse's bandwidth has the units of the effects.",
        Case(
            "gmeta",
            "random-robust1,units",
            BCG,
            _width_ratio,
            "width <- function(u) diff(gmeta(u * d[c('yi', 'sei')], method='random-robust1', "
            f"tau2=0.3 * u^2, gmo.xgrid=u * {GRID})$combined.ci) / u; "
            "numbers(list(ratio=width(10) / width(1)))",
            INTERPOLATED,
            NEEDS,
        ),
        lambda d: {"ratio": 1.0},
    ),
    Divergence(
        "gmeta's robust1 ranks medians off the grid last",
        "A local combination whose median is below the grid is silently taken to be the largest, "
        "so gmeta picks the wrong one. Both use the same bandwidth here.",
        pivots(BCG, "fixed-robust1", "default-grid", grid=DEFAULT_GRID),
        lambda d: {"estimate": _robust1(d)["estimate"]},
    ),
    Divergence(
        "gmeta simulates the Laplace link for more than 41 studies",
        "gmeta draws 100,000 sums, so its limits change between runs. metafuse computes the law.",
        pivots(K42, "fixed-mle", linkfunc=LAPLACE),
        lambda d: _laplace(d, np.ones(len(d))),
    ),
    Divergence(
        "gmeta simulates the Laplace link for unequal weights",
        "gmeta draws the law of the weighted sum, for any number of studies. metafuse computes it.",
        pivots(K5, "fixed-mle", weights=True, linkfunc=LAPLACE),
        lambda d: _laplace(d, d.w),
    ),
    Divergence(
        "gmeta simulates robust1 with the Laplace link",
        "gmeta draws the law of each local combination. metafuse computes it. Both use the same "
        "bandwidth here.",
        pivots(K5, "fixed-robust1", "exact", linkfunc=LAPLACE),
        _robust1_laplace,
    ),
    Divergence(
        "gmeta's Mantel-Haenszel interval is symmetric in the odds ratio",
        "gmeta gives OR ± z · OR · SE(log OR), which can be negative. metafuse gives the usual "
        "interval for the log odds ratio, as metafor and statsmodels do.",
        counts(
            BY_NAME["hine1989"],
            "MH",
            "ci_lb=log(combined.ci[1]), ci_ub=log(combined.ci[2])",
            "interval",
        ),
        _mantel_haenszel,
    ),
    Divergence(
        "gmeta's Peto estimate overflows",
        "With counts stored as integers, as in metadat's BCG trials, gmeta overflows R's integers "
        "and gives NA. The parity cases store them as doubles.",
        counts(BY_NAME["bcg"], "Peto", "estimate=combined.mean", "integers", storage="integer"),
        _peto,
    ),
]
