"""What users of R and statsmodels write, and what we call it.

None of this is syntax. `hints` reads it only to word an error, so a row changes no model.
"""

from typing import NamedTuple


class Habit(NamedTuple):
    """A call, and the code that replaces it. Without such code, the ``note`` says what to do.

    The names in ``theirs`` stand for any code, and may be given as keywords. ``column`` stands
    for a column alone, and ``ref`` for a level of x, by its label or its number.
    """

    theirs: str
    ours: str | None
    note: str = ""


_NATURAL = "cr({x}, df=4, constraints='center')"
_OWN_MODEL = "write the likelihood in PyMC, and pass that model to rb.robustify"
_CENSORED = f"Censored times such as {{time}} need pm.Censored: {_OWN_MODEL}."
_AS_TRIALS = "Write {x} as the response, and pass link='logit' and trials="
_NUMPY = ("sqrt", "log1p", "expm1", "sin", "cos", "tan", "floor", "sign", "mean", "median")

# Of the rows for one function, the first that fits is taken.
CALLS = (
    Habit("factor(x)", "C(x)"),
    Habit("factor(x, levels)", "C(x, levels=levels)"),
    Habit("as.factor(x)", "C(x)"),
    Habit("as.character(x)", "C(x)"),
    Habit("i(x)", "C(x)"),
    Habit("ordered(x)", "C(x, contr.poly)"),
    Habit("ordered(x, levels)", "C(x, contr.poly, levels=levels)"),
    Habit("as.ordered(x)", "C(x, contr.poly)"),
    Habit("relevel(x, ref)", "C(x, Treatment(ref))"),
    Habit("interaction(x, z)", None, "Write C({x}):C({z})."),
    Habit("interaction(x, z, w)", None, "Write C({x}):C({z}):C({w})."),
    Habit("cut(x, breaks)", "pd.cut(x, breaks)", "That needs pandas, imported as pd."),
    Habit("as.numeric(x)", "x.astype(float)", "A categorical column has .cat.codes, from 0."),
    Habit("ifelse(test, yes, no)", "np.where(test, yes, no)"),
    *(Habit(f"{name}(x)", f"np.{name}(x)") for name in _NUMPY),
    Habit("ceiling(x)", "np.ceil(x)"),
    Habit("sd(x)", "np.std(x, ddof=1)"),
    Habit("pmin(x, z)", "np.minimum(x, z)"),
    Habit("pmax(x, z)", "np.maximum(x, z)"),
    Habit("qlogis(p)", "np.log(p / (1 - p))"),
    Habit("log(x, base)", "np.log(x) / np.log(base)"),
    Habit(
        "ns(x, df)",
        "cr(x, df=df, constraints='center')",
        "Where {x} has ties, R's knots need knots=np.quantile({x}, np.arange(1, {df}) / {df}) in "
        "place of df.",
    ),
    Habit("ns(x, knots)", "cr(x, knots=knots, constraints='center')"),
    Habit("s(x)", None, f"There are no penalised smooths. For a natural spline write {_NATURAL}."),
    Habit("offset(column)", None, "Drop that term, and pass offset={column}."),
    Habit("offset(x)", None, "Drop that term, add {x} to data, and pass its name as offset=."),
    Habit("cluster(column)", None, "Drop that term, and pass groups={column}."),
    Habit("Error(x)", None, "For random effects write (1 | {x})."),
    Habit("cbind(x, column - x)", None, _AS_TRIALS + "{column}."),
    Habit(
        "cbind(x, z)",
        None,
        f"Add the totals {{x}} + {{z}} to data as 'total'. {_AS_TRIALS}'total'. Two responses "
        "need a model each.",
    ),
    Habit("Surv(time, event)", None, _CENSORED),
    Habit("Surv(time)", None, _CENSORED),
)

# The logical signs become Python's words at first, as those bind as loosely as R's signs do.
SIGNS = {
    "^": "**", "%%": "%", "%/%": "//", "%in%": " in ", "!=": "!=", "!": " not ",
    "&&": " and ", "&": " and ", "||": " or ", "|": " or ",
}  # fmt: skip

CONSTANTS = {
    "TRUE": "True", "T": "True", "FALSE": "False", "F": "False", "Inf": "np.inf", "pi": "np.pi",
}  # fmt: skip

# By the name in lower case, without signs or a leading "quasi". The variance needs no family.
FAMILIES = {
    "gaussian": "link='identity'",
    "normal": "link='identity'",
    "binomial": "link='logit' or link='probit'",
    "bernoulli": "link='logit' or link='probit'",
    "logistic": "link='logit'",
    "poisson": "link='log'",
    "negativebinomial": "link='log'",
    "gamma": "link='log'",
    "tweedie": "link='log'",
}
OTHER_LINKS = f"For any other, {_OWN_MODEL}."

_CLUSTERS = "Pass groups={column}."
_SANDWICH = (
    "The widths always allow for unequal variances. Pass groups='column' for clusters, or lags= "
    "for a time series."
)
_GAPS = "Pass dropna=True to leave out rows with missing values."
_QUANTILE = "Pass quantile={value}."
_BARS = "Write random effects in the formula, as in 'y ~ x + (1 + x | g)'."

ARGUMENTS = {
    "family": "Pass {link}. The variance needs no family, as the widths allow for any.",
    "tau": _QUANTILE,
    "q": _QUANTILE,
    "subset": "Pass only those rows, as in data[keep].",
    "cluster": _CLUSTERS,
    "clusters": _CLUSTERS,
    "cov_type": _SANDWICH,
    "cov_kwds": _SANDWICH,
    "vcov": _SANDWICH,
    "se_type": _SANDWICH,
    "maxlags": "Pass lags={value}.",
    "fixef": "Pass absorb={column}.",
    "na_action": _GAPS,
    "missing": _GAPS,
    "exposure": "Add the log of {column} to data, and pass its name as offset=, with link='log'.",
    "contrasts": "Write them in the formula, as in C(g, contr.sum).",
    "random": _BARS,
    "re_formula": _BARS,
    "prior": "Pass priors=, with a distribution for each term that needs one.",
}
