"""The tables that parity cases run on: metadat's, and simulated ones."""

import re
from dataclasses import dataclass, field, replace

from validation.case import Data

# What each kind of table holds, and the measures computed from it. The first is used for models.
MEASURES = {
    "counts": ("OR", "RR", "RD", "PETO", "AS"),
    "rates": ("IRR", "IRD"),
    "means": ("SMD", "MD", "ROM"),
    "correlations": ("ZCOR", "COR"),
    "proportions": ("PLO", "PR", "PFT"),
    "mean": ("MN",),
    "effects": (),
}
ARGUMENTS = {
    "counts": ("ai", "n1i", "ci", "n2i"),
    "rates": ("x1i", "t1i", "x2i", "t2i"),
    "means": ("m1i", "sd1i", "n1i", "m2i", "sd2i", "n2i"),
    "correlations": ("ri", "ni"),
    "proportions": ("xi", "ni"),
    "mean": ("mi", "sdi", "ni"),
    "effects": ("yi", "vi"),
}


@dataclass(frozen=True)
class Studies(Data):
    """A table whose columns have the names of its kind's arguments."""

    kind: str = "effects"
    mods: str = ""
    tags: frozenset = field(default_factory=frozenset)  # "zeros": has zero cells; "large": k > 200
    source: str = ""

    @property
    def arguments(self):
        """The columns, as the arguments of an R call."""
        return ", ".join(f"{name}={name}" for name in ARGUMENTS[self.kind]) + ", data=d"


def metadat(name, kind, columns="", mods="", tags="", since="1.2", part="", alias=""):
    """metadat's dat.<name>. ``columns`` lists R expressions for the kind's arguments, in order."""
    values = columns.split("; ") if columns else ARGUMENTS[kind]
    variables = dict.fromkeys(re.findall(r"\b[A-Za-z]\w+", mods))
    listed = [f"{a}={v}" for a, v in zip(ARGUMENTS[kind], values, strict=True)] + list(variables)
    r = f"with(metadat::dat.{name}{part}, data.frame({', '.join(listed)}))"
    return Studies(
        alias or name, r, {"metadat": since}, kind, mods, frozenset(tags.split()), f"dat.{name}"
    )


def _newer(*args, **kwargs):
    return replace(metadat(*args, **kwargs, since="1.7"), live_only=True)


def _reported(estimate, lower, upper):
    return f"log({estimate}); (log({upper} / {lower}) / (2 * qnorm(0.975)))^2"


# Contrasts in metadat 1.2, and arms in later versions.
_LINDE = (
    "if (exists('lnOR')) lnOR else qlogis((resp + 0.5) / (n + 1)); "
    "if (exists('lnOR')) selnOR^2 else 1 / (resp + 0.5) + 1 / (n - resp + 0.5)"
)

# Row 28 of bourassa1996 has an empty group, which is a named divergence.
# Tables of single arms, or of several effects from each study, are taken as independent rows.
METADAT = [
    metadat("aloe2013", "correlations", "tval / sqrt(tval^2 + n - preds - 1); n"),
    metadat("anand1999", "counts", mods="intensity", tags="zeros"),
    metadat("assink2016", "effects", mods="year + deltype"),
    metadat("axfors2021", "counts", "hcq_arm_event; hcq_arm_total; control_arm_event; control_arm_total", tags="zeros"),
    metadat("bakdash2021", "effects", "es.z; vi.z", tags="large"),
    metadat("baker2009", "proportions", "exac; total", mods="treatment"),
    metadat("bangertdrowns2004", "effects", mods="length + wic + feedback"),
    metadat("baskerville2012", "effects", "smd; se^2", mods="score + design"),
    metadat("bcg", "counts", "tpos; tpos + tneg; cpos; cpos + cneg", mods="ablat * alloc"),
    metadat("begg1989", "effects", mods="trt"),
    metadat("berkey1998", "effects", mods="outcome"),
    metadat("besson2016", "means", "exp_mean; exp_se * sqrt(exp_n); exp_n; con_mean; con_se * sqrt(con_n); con_n", tags="large"),
    metadat("bonett2010", "effects", "ai; 2 * mi * (1 - ai)^2 / ((mi - 1) * (ni - 2))"),
    metadat("bornmann2007", "counts", "waward; wtotal; maward; mtotal", mods="type", tags="zeros"),
    metadat("bourassa1996", "counts", "lh.le; lh.le + lh.re; rh.le; rh.le + rh.re", mods="mage", tags="zeros", part="[-28, ]"),
    metadat("cannon2006", "counts", "ep1t; nt; ep1c; nc"),
    metadat("cohen1981", "correlations"),
    metadat("colditz1994", "counts", "tpos; tpos + tneg; cpos; cpos + cneg", mods="ablat + I(year - 1960)"),
    metadat("collins1985a", "counts", "b.xti; nti; b.xci; nci", tags="zeros"),
    metadat("collins1985b", "counts", "pre.xti; pre.nti; pre.xci; pre.nci"),
    metadat("craft2003", "correlations", mods="sport"),
    metadat("crede2010", "correlations", mods="criterion"),
    metadat("curtis1998", "means", mods="time + method"),
    metadat("dagostino1998", "means", "mt; sdt; nt; mc; sdc; nc"),
    metadat("damico2009", "counts", "xt; nt; xc; nc", mods="conceal * blind"),
    metadat("debruin2009", "proportions", mods="scq + ethnicity"),
    metadat("dogliotti2014", "proportions", "stroke; total", tags="zeros"),
    metadat("dong2013", "proportions", "death; randomized", tags="zeros"),
    metadat("dorn2007", "counts", "x.a; n.a; x.p; n.p"),
    metadat("egger2001", "counts", tags="zeros"),
    metadat("fine1993", "counts", "e1i; nei; c1i; nci"),
    metadat("franchini2012", "means", "y1; sd1; n1; y2; sd2; n2"),
    metadat("frank2008", "counts", "bc.del.del; bc.del.del + bc.ins.del + bc.ins.ins; ct.del.del; ct.del.del + ct.ins.del + ct.ins.ins"),
    metadat("gibson2002", "means"),
    metadat("graves2010", "counts"),
    metadat("gurusamy2011", "proportions", "death; n", tags="zeros"),
    metadat("hackshaw1998", "effects", mods="design"),
    metadat("hahn2001", "counts", tags="zeros"),
    metadat("hannum2020", "proportions", mods="objectivity"),
    metadat("hart1999", "rates", mods="prevtype"),
    metadat("hartmannboyce2018", "counts", "x.nrt; n.nrt; x.ctrl; n.ctrl", mods="treatment"),
    metadat("hasselblad1998", "proportions", mods="trt", tags="zeros"),
    metadat("hine1989", "counts"),
    metadat("ishak2007", "effects", "y1i; v1i", mods="mdur + mbase"),
    metadat("kalaian1996", "effects", mods="outcome * hrs"),
    metadat("kearon1998", "counts", "tp; np; nn - tn; nn", mods="patients", tags="zeros"),
    metadat("knapp2017", "effects", mods="difficulty"),
    metadat("konstantopoulos2011", "effects", mods="year"),
    metadat("landenberger2005", "counts", "n.cbt.non; n.cbt.non + n.cbt.rec; n.ctrl.non; n.ctrl.non + n.ctrl.rec", mods="design"),
    metadat("laopaiboon2015", "counts", tags="zeros"),
    metadat("lau1992", "counts", mods="I(year - 1980)", tags="zeros"),
    metadat("lee2004", "counts", tags="zeros"),
    metadat("lehmann2018", "effects", mods="Gender * Preregistered"),
    metadat("li2007", "counts", tags="zeros"),
    metadat("lim2014", "correlations", part="$o_o_unadj"),
    metadat("linde2005", "counts", tags="zeros"),
    metadat("linde2015", "counts", "resp1; n1; resp2; n2"),
    metadat("linde2016", "effects", _LINDE),
    metadat("lopez2019", "effects", "diff; se^2"),
    metadat("maire2019", "effects", "s1; vars1", mods="const", part="$dat"),
    metadat("mccurdy2020", "effects", tags="large"),
    metadat("mcdaniel1994", "correlations", mods="type + struct"),
    metadat("michael2013", "means", "Brain_m; Brain_s; Brain_n; No_brain_m; No_brain_s; No_brain_n"),
    metadat("molloy2014", "correlations", mods="meanage + controls"),
    metadat("moura2021", "correlations", part="$dat", tags="large"),
    metadat("nakagawa2007", "correlations", "Correlation; SampleSize"),
    metadat("nielweise2007", "counts", tags="zeros"),
    metadat("nielweise2008", "rates", tags="zeros"),
    metadat("normand1999", "means"),
    metadat("obrien2003", "proportions", "cases; total", mods="bmi"),
    metadat("pagliaro1992", "proportions", mods="trt", tags="zeros"),
    metadat("pignon2000", "effects", "OmE / V; 1 / V", mods="grp"),
    metadat("pritz1997", "proportions", tags="zeros"),
    metadat("raudenbush1985", "effects", mods="weeks + setting"),
    metadat("riley2003", "effects", mods="outcome"),
    metadat("senn2013", "mean"),
    metadat("stowe2010", "means", "y1; sd1; n1; y2; sd2; n2"),
    metadat("tannersmith2016", "effects", mods="aget1 + propmale"),
    metadat("vanhowe1999", "counts", "non.pos; non.pos + non.neg; cir.pos; cir.pos + cir.neg", mods="category"),
    metadat("viechtbauer2021", "counts", "xTi; nTi; xCi; nCi", mods="dose"),
    metadat("white2020", "correlations", "r; n"),
    metadat("woods2010", "proportions", "r; N"),
    metadat("yusuf1985", "counts", tags="zeros"),
    _newer("anker2025", "effects", "total.logrr; total.se^2"),
    _newer("bachmann2010", "counts"),
    _newer("bartos2023", "proportions", "same; flips"),
    _newer("bassler2004", "counts", "Ee; Ne; Ec; Nc", mods="blind"),
    _newer("bauer2002", "effects", "wmwstat; stderr^2"),
    _newer("berkey1998r", "effects"),
    _newer("chiarito2020", "counts", "p2y12.mi; p2y12.total; aspirin.mi; aspirin.total"),
    _newer("crisafulli2020", "proportions", "cases; total"),
    _newer("curtin2002", "effects", "mean; SE^2"),
    _newer("demir2022", "effects", "alpha; 2 * items * (1 - alpha)^2 / ((items - 1) * (n - 2))"),
    _newer("dumouchel1994", "effects", _reported("or", "lower", "upper")),
    _newer("feng2019", "proportions", "depr; n"),
    _newer("furukawa2003", "means", "Me; Se; Ne; Mc; Sc; Nc"),
    _newer("greb2008", "counts", "Ee; Ne; Ec; Nc"),
    _newer("greenland1992", "effects", "b; SE^2"),
    _newer("haeuser2009", "means", "mti; sdti; nti; mci; sdci; nci"),
    _newer("higgins2008", "counts", "resp.halo; resp.halo + fail.halo; resp.plac; resp.plac + fail.plac"),
    _newer("karner2014", "counts", "tiotropium.exa; tiotropium.total; placebo.exa; placebo.total"),
    _newer("lloyd2010", "effects", "mean.das; ((upper.das - lower.das) / 3.92)^2"),
    _newer("meeker2017", "effects", "mean; se^2"),
    _newer("moore1998", "counts", "Ee; Ne; Ec; Nc"),
    _newer("nissen2007", "counts", "treat.infarction; treat.total; cont.infarction; cont.total", tags="zeros"),
    _newer("poole2003", "means", "Me; Se; Ne; Mc; Sc; Nc"),
    _newer("quan2000", "counts", "Ee; Ne; Ec; Nc"),
    _newer("rivera2025", "counts", "TP; TP + FN; FP; FP + TN"),
    _newer("roever2022", "proportions", "events; total", tags="zeros"),
    _newer("spooner2002", "means", "Me; Se; Ne; Mc; Sc; Nc"),
    _newer("steurer2006", "effects", "lnHR; selnHR^2"),
    _newer("thompson1999", "effects", "logOR; varlogOR", mods="cholr"),
    _newer("tian2009", "proportions", "deaths; n", tags="zeros"),
    _newer("ursino2021", "proportions", "events; total", tags="zeros"),
]  # fmt: skip

NOT_USED = {
    "dat.huber2000": "a row for each patient, not for each study",
    "dat.metap": "p-values only",
}


def _simulated(name, seed, kind, columns, mods="", tags=""):
    r = f"{{ set.seed({seed}); {columns} }}"
    return Studies(f"simulated-{name}-{seed}", r, {}, kind, mods, frozenset(tags.split()))


def _effects(seed, k, tau):
    columns = (
        f"vi <- exp(runif({k}, -5, 0)); dose <- runif({k}); arm <- rep_len(c('a', 'b', 'c'), {k}); "
        f"data.frame(yi = rnorm({k}, 0.3 * dose, sqrt(vi + {tau}^2)), vi, dose, arm)"
    )
    return _simulated(f"k{k}", seed, "effects", columns, "dose * arm" if k >= 12 else "")


def _sparse(seed, k, risk):
    columns = (
        f"n1i <- sample(20:200, {k}); n2i <- sample(20:200, {k}); "
        f"data.frame(ai = rbinom({k}, n1i, {risk}), n1i, ci = rbinom({k}, n2i, {risk}), n2i)"
    )
    return _simulated("counts", seed, "counts", columns, tags="zeros")


def _rates(seed, k):
    columns = (
        f"t1i <- runif({k}, 50, 500); t2i <- runif({k}, 50, 500); "
        f"data.frame(x1i = rpois({k}, t1i / 200), t1i, x2i = rpois({k}, t2i / 150), t2i)"
    )
    return _simulated("rates", seed, "rates", columns, tags="zeros")


def _means(seed, k):
    columns = f"data.frame(mi = rnorm({k}, 50, 5), sdi = runif({k}, 5, 20), ni = sample(5:99, {k}))"
    return _simulated("mean", seed, "mean", columns)


SIMULATED = [
    *(
        _effects(100 * k + i, k, tau)
        for k in (2, 3, 5, 12, 40)
        for i, tau in enumerate((0, 0.2, 1))
    ),
    *(_sparse(seed, 12, risk) for seed, risk in enumerate((0.01, 0.03, 0.5, 0.99), start=1)),
    *(_rates(seed, 10) for seed in (1, 2)),
    *(_means(seed, 8) for seed in (1, 2)),
]

TABLES = [*METADAT, *SIMULATED]
BY_NAME = {table.name: table for table in TABLES}
