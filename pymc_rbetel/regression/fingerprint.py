"""Mark a result with a sketch of its data, and refuse results that carry another.

A hash would change with the last bit of a logarithm, or with the rows' order, and neither
changes what the coefficients mean.
"""

import json
import zlib
from typing import Any

import numpy as np
import xarray as xr

from pymc_rbetel import names
from pymc_rbetel.regression.design import Design

_TOLERANCE = 1e-5  # of a column's size: a round trip through single precision stays within it


def _sketch(x: np.ndarray) -> tuple[list[float], np.ndarray]:
    """Return a column's size, and its values on a scale where no gross error hides the rest."""
    size = float(np.abs(x - (centre := float(np.median(x)))).mean())
    unit = float(np.quantile(np.abs(x - centre), 0.75))
    unit = unit if unit > _TOLERANCE * size else size or 1.0
    return [centre, unit], np.arcsinh((x - centre) / unit)


def _fingerprint(design: Design) -> dict[str, Any]:
    rows, options = design.by_label, design.options
    columns = {"the response": rows.y, "the offset": rows.offset}
    if design.totals is not None:
        columns = {"the trials": design.totals.astype(float)} | columns
    columns["the weights"] = rows.weights / rows.weights.mean()
    for labels, matrix in ((design.instruments, rows.Z), (design.terms, rows.X)):
        columns |= {repr(label): x for label, x in zip(labels, matrix.T, strict=True)}
    response, sketches = _sketch(rows.y)[1], {}
    factors = {name: codes for name, (codes, _) in design.factors.items()}
    for own in design.groupings:
        factors[own.name] = own.codes
        # Each label stands for a number, which ties it to its rows.
        numbers = np.array([zlib.crc32(x.encode()) / 2**32 for x in own.levels.texts])
        columns[f"the labels of {own.name!r}"] = numbers[own.codes]
        columns |= {repr(term): z for term, z in zip(own.terms, own.Z.T, strict=True)}
        columns |= {repr(name): np.ones(len(response)) for name in own.correlations}
    for name, codes in factors.items():
        means = np.bincount(codes, response) / np.maximum(np.bincount(codes), 1)
        sketches[f"the levels of {name!r}"] = [0.0, 1.0, float(np.mean(means[codes] ** 2))]
    for name, x in columns.items():
        place, z = _sketch(x)
        sketches[name] = [*place, *(float(np.mean(z * other)) for other in (1, z, response))]
    model = {"the link": options.link, "the quantile": options.quantile}
    return {"exact": model | {"the number of rows": len(rows.y)}, "columns": sketches}


def _alike(a: list[float] | None, b: list[float] | None) -> bool:
    if a is None or b is None:
        return False
    # A column that lies far from 0 has fewer digits left for its spread.
    slack = _TOLERANCE * (1 + abs(a[0]) / a[1] / 100)
    return bool(np.all(np.abs(np.subtract(a, b)) <= slack * np.r_[a[1], a[1], np.ones(len(a) - 2)]))


def attributes(design: Design) -> dict[str, str]:
    """Return the sketch, as it is stored beside the draws of beta."""
    return {names.FINGERPRINT_ATTRIBUTE: json.dumps(_fingerprint(design))}


def require_same(draws: xr.DataArray, own: dict[str, str]) -> None:
    """Refuse draws whose sketch is not ``own``. Those of earlier releases have none."""
    if (text := draws.attrs.get(names.FINGERPRINT_ATTRIBUTE)) is None:
        return
    then, now = json.loads(text), json.loads(own[names.FINGERPRINT_ATTRIBUTE])
    changed = [name for name, value in now["exact"].items() if then["exact"][name] != value]
    if not changed:
        old, new = then["columns"], now["columns"]
        changed = [name for name in new | old if not _alike(old.get(name), new.get(name))]
    if changed:
        raise ValueError(
            f"These results are from other data or another model: they differ in {changed[0]}. "
            "Build the Regression from the data and options that were fitted, or fit this one. "
            "To predict for other rows, pass them to predict()."
        )
