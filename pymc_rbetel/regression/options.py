"""The options of a `Regression`, and which of them combine."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, ParamSpec

from pymc_rbetel.families import MEANS, Family, Quantile
from pymc_rbetel.families.base import Share
from pymc_rbetel.moments.quantile import read_level
from pymc_rbetel.regression.formula import habits, hints

_Arguments = ParamSpec("_Arguments")


class Options(NamedTuple):
    """What was asked for. All but ``link``, ``quantile`` and ``lags`` name columns."""

    link: str
    quantile: float | None
    groups: Hashable | None
    lags: int | None
    absorb: tuple[Hashable, ...]
    weights: Hashable | None
    offset: Hashable | None
    trials: Hashable | None = None

    @property
    def family(self) -> Family:
        """What ``link`` and ``quantile`` ask for."""
        return MEANS[self.link] if self.quantile is None else Quantile(self.quantile)

    def columns(self) -> list[tuple[str, Hashable]]:
        """Return each option that names a column, with that name."""
        named = [(role, getattr(self, role)) for role in ("groups", "weights", "offset", "trials")]
        return [*(("absorb", x) for x in self.absorb), *(x for x in named if x[1] is not None)]


def naming_our_arguments(init: Callable[_Arguments, None]) -> Callable[_Arguments, None]:
    """Make the error for an argument of R or statsmodels name ours, and keep the signature."""

    @functools.wraps(init)
    def checked(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> None:
        for name, value in kwargs.items():
            if hint := hints.for_argument(name, value):
                raise TypeError(f"Regression has no argument {name!r}. {hint}")
        init(*args, **kwargs)

    return checked


def _refuse_beside_bars(options: Options, instruments: bool) -> None:
    remedies = {
        "absorb": (options.absorb, "Write each absorbed column as (1 | column) or C(column)"),
        "groups": (
            options.groups is not None,
            "The levels' effects already allow for clusters, so give the groups a term of their "
            "own, as (1 | column)",
        ),
        "lags": (options.lags, "Drop lags, or drop that term and pass its column as groups"),
        "quantile": (options.quantile is not None, "Drop that term, and pass its column as groups"),
        "instruments": (instruments, "Drop that term, and pass its column as absorb or groups"),
    }
    for name, (asked, remedy) in remedies.items():
        if asked:
            raise ValueError(f"A term such as (1 | g) and {name} do not combine. {remedy}.")


def read_options(given: Options, instruments: bool, bars: bool = False) -> Options:
    """Check the options, and fill in the default groups."""
    if given.link not in (names := tuple(MEANS)):
        remedy = f"Choose from {names}; counts take 'log'. {habits.OTHER_LINKS}"
        if link := hints.link_of(given.link):
            remedy = f"That is a family, whose mean takes {link}."
        raise ValueError(f"Unknown link {given.link!r}. {remedy}")
    absorb = given.absorb
    if not isinstance(absorb, Sequence) or isinstance(absorb, str):
        absorb = () if absorb is None else (absorb,)
    options = given._replace(absorb=tuple(absorb))
    for role, name in options.columns():
        if not isinstance(name, str | int) or isinstance(name, bool):
            more = " Clustering in two ways at once is not supported." * (role == "groups")
            raise ValueError(
                f"{role} takes the name of a column, not a {type(name).__name__}. Put the values "
                f"in data, and pass that column's name.{more}"
            )
    if bars:
        _refuse_beside_bars(options, instruments)
    kind = f"link={options.link!r}"
    if options.quantile is not None:
        if not MEANS[options.link].linear:
            raise ValueError(
                f"quantile and {kind} do not combine. Drop the link: a quantile of log(y) is the "
                "log of y's quantile."
            )
        options, kind = (
            options._replace(quantile=read_level(options.quantile, "quantile")),
            "quantile",
        )
    if options.trials is not None and not isinstance(options.family, Share):
        remedy = {"quantile": "Drop quantile, and pass"}.get(kind, "Pass")
        rate = " For a rate, keep the log link and pass the log of the totals as offset."
        raise ValueError(
            f"trials and {kind} do not combine, as successes out of trials need a probability. "
            f"{remedy} link='logit' or link='probit'.{rate * (options.link == 'log')}"
        )
    if options.absorb and not options.family.linear:
        raise ValueError(
            f"absorb and {kind} do not combine, as demeaning needs a linear mean. Put "
            f"C({options.absorb[0]}) in the formula."
        )
    if instruments and not options.family.linear:
        raise ValueError(
            f"Instruments and {kind} do not combine. Use the identity link for the mean, or write "
            "the conditions by hand."
        )
    if options.absorb and options.groups is None:
        if options.lags:
            raise ValueError(
                "absorb and lags do not combine, as absorb groups the rows by its first factor. "
                f"Drop lags, or put C({options.absorb[0]}) in the formula."
            )
        options = options._replace(groups=options.absorb[0])
    return options
