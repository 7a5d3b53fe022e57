"""An object for each link and for quantiles, so that no other code asks which one it has."""

from pymc_rbetel.families.base import Family, Link
from pymc_rbetel.families.identity import Identity
from pymc_rbetel.families.log import Log
from pymc_rbetel.families.logit import Logit
from pymc_rbetel.families.probit import Probit
from pymc_rbetel.families.quantile import Quantile

LINKS: dict[str, Link] = {link.name: link for link in (Log(), Logit(), Probit())}
MEANS: dict[str, Family] = {"identity": Identity(), **LINKS}

__all__ = ["LINKS", "MEANS", "Family", "Identity", "Link", "Quantile"]
