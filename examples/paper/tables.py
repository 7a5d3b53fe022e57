"""Turn saved fits into Markdown tables. A figure after ± is a Monte Carlo standard error."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from scipy import stats

from examples.paper import printed
from examples.paper.designs import PLANS, data_for
from examples.paper.runner import Results

LABELS = {
    "betel": "BETEL",
    "rbetel": "RBETEL",
    "screened": "Screened",
    "mm": "MM",
    "ols": "OLS",
    "student": "Student-t",
    "student:paper": "Student-t",
}
_TROUBLE = "Unconverged, failed"


class Cell:
    """The fits of one method to one design. Unconverged ones count like the rest."""

    def __init__(self, results: Results, study: str, design: str, method: str) -> None:
        self.fits = [fit for task, fit in results.items() if task[:3] == (study, design, method)]
        self.truth = data_for(study, design).truth
        self.label = LABELS.get(method) or f"RBETEL, {method.partition(':')[2].replace('+', ', ')}"
        statuses = [fit["status"] for fit in self.fits]
        self.trouble = f"{statuses.count('unconverged')}, {statuses.count('failed')}"

    def __getitem__(self, key: str) -> np.ndarray:
        """Stack an entry of every fit that has it."""
        return np.array([fit[key] for fit in self.fits if key in fit])

    def column(self, key: str, j: int) -> np.ndarray:
        """Return an entry for coefficient ``j``, over the fits."""
        return np.array([values[j] for values in self[key]])

    def coverage(self, j: int) -> str:
        """Give the share of 95% intervals that hold the truth. A failed fit is a miss."""
        hits = (self.column("low", j) <= self.truth[j]) & (self.truth[j] <= self.column("high", j))
        share = hits.sum() / len(self.fits)
        return f"{share:.2f} ± {np.sqrt(share * (1 - share) / len(self.fits)):.2f}"

    def estimate(self, j: int) -> tuple[str, str, str]:
        """Describe coefficient ``j`` of a single fit: its mean, sd and interval."""
        (fit,) = self.fits
        if "mean" not in fit:
            return "", "", ""
        error = f" ± {fit['mcse'][j]:.4f}" if "mcse" in fit else ""
        interval = f"{fit['low'][j]:.4f} to {fit['high'][j]:.4f}"
        return f"{fit['mean'][j]:.4f}{error}", f"{fit['sd'][j]:.4f}", interval

    def kept(self, rows: np.ndarray) -> str:
        """List P(sᵢ = 1) of some rows of a single fit, with the largest of their errors."""
        if not len(self["kept"]):
            return ""
        listed = ", ".join(f"{p:.2f}" for p in self["kept"][0, rows])
        return f"{listed} ± {self['kept_mcse'][0, rows].max():.3f}"


def markdown(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Lay out a table."""
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines)


def _average(values: np.ndarray, digits: int, error: bool = True) -> str:
    if not len(values):
        return ""
    spread = f" ± {stats.sem(values):.{digits}f}" if error and len(values) > 1 else ""
    return f"{values.mean():.{digits}f}{spread}"


def _paper_row(cell: Cell, *entries: str) -> list[str]:
    return [f"*{cell.label}, printed*", *(f"*{entry}*" if entry else "" for entry in entries), ""]


def _sample(results: Results) -> dict[str, str]:
    rows = []
    for method in PLANS["sample"][1]:
        cell = Cell(results, "sample", "one", method)
        if method in printed.SAMPLE:
            rows.append(_paper_row(cell, *printed.SAMPLE[method]))
        v = "".join(f"{mean:.4f} ± {error:.4f}" for mean, _, error in cell["v"])
        rows.append([cell.label, *cell.estimate(0)[:2], v, cell.kept(np.arange(5)), cell.trouble])
    header = ["Method", "Mean of μ", "Sd", "Mean of v", "P(s = 1) of the five outliers", _TROUBLE]
    return {"sample": markdown(header, rows)}


def _repeated(results: Results, study: str, j: int, design_name: str, figures: dict) -> str:
    rows = []
    for design in PLANS[study][0]:
        for method in PLANS[study][1]:
            cell = Cell(results, study, design, method)
            if (design, method) in figures:
                mean, *rest = figures[design, method][j].split()
                bias = f"{float(mean) - cell.truth[j]:.{len(mean) - 2}f}"
                rows.append([design, *_paper_row(cell, bias, *rest)])
            bias = _average(cell.column("mean", j) - cell.truth[j], 4)
            spreads = (_average(cell.column(key, j), 4, error=False) for key in ("sd", "mcse"))
            rows.append([design, cell.label, bias, *spreads, cell.coverage(j), cell.trouble])
    header = [design_name, "Method", "Bias", "Mean sd", "Mean MCSE", "Coverage", _TROUBLE]
    return markdown(header, rows)


def _location(results: Results) -> dict[str, str]:
    return {"location": _repeated(results, "location", 0, "Outliers at", printed.LOCATION)}


def _regression(results: Results) -> dict[str, str]:
    return {
        name: _repeated(results, "regression", j, "v\\*", printed.REGRESSION)
        for j, name in enumerate(["intercept", "slope"])
    }


def _animals(results: Results) -> dict[str, str]:
    cells = {method: Cell(results, "animals", "one", method) for method in PLANS["animals"][1]}
    rows = []
    for method, cell in cells.items():
        if method in printed.ANIMALS:
            rows.append(_paper_row(cell, *printed.ANIMALS[method][0], *printed.ANIMALS[method][1]))
        rows.append([cell.label, *cell.estimate(0), *cell.estimate(1), cell.trouble])
    header = ["Method", "Intercept", "Sd", "95%", "Slope", "Sd", "95%", _TROUBLE]

    dinosaurs = data_for("animals").outliers
    kept = [_paper_row(cells["rbetel"], *printed.DINOSAURS)[:-1]]
    for cell in (cells["rbetel"], cells["screened"]):
        for rest in cell["kept"]:
            others = f"median {np.median(rest[~dinosaurs]):.2f}, least {rest[~dinosaurs].min():.2f}"
            kept.append([cell.label, cell.kept(dinosaurs), others])
    kept_header = ["Method", "P(s = 1) of the three dinosaurs", "Of the other species"]
    return {"animals": markdown(header, rows), "dinosaurs": markdown(kept_header, kept)}


def _trust(results: Results) -> dict[str, str]:
    rows = []
    for design in PLANS["trust"][0]:
        cell = Cell(results, "trust", design, "rbetel")
        rows.append([design])
        for j in (0, 1):
            rows[-1] += [_average(cell.column("mean", j) - cell.truth[j], 3), cell.coverage(j)]
        rows[-1] += [_average(100 * cell[f"{kind}_flagged"], 1) for kind in ("outliers", "good")]
        rows[-1].append(cell.trouble)
    header = ["Design", "Intercept bias", "Coverage", "Slope bias", "Coverage"]
    header += ["Outliers flagged, %", "Good rows flagged, %", _TROUBLE]
    return {"trust": markdown(header, rows)}


def _efficiency(results: Results) -> dict[str, str]:
    ols, screened = (Cell(results, "efficiency", "clean", m) for m in ("ols", "screened"))
    rows = []
    for j, name in enumerate(["Intercept", "Slope"]):
        paired = np.array(["mean" in fit for fit in screened.fits])
        ours = (screened.column("mean", j) - ols.truth[j]) ** 2
        theirs = (ols.column("mean", j)[paired] - ols.truth[j]) ** 2
        ratio = np.sqrt(ours.mean() / theirs.mean())
        error = ratio / 2 * stats.sem(ours / ours.mean() - theirs / theirs.mean())
        flagged = _average(100 * screened["good_flagged"], 1)
        rows.append([name, f"{ratio:.3f} ± {error:.3f}", screened.coverage(j), flagged])
        rows[-1].append(screened.trouble)
    header = ["Coefficient", "Screened RMSE over OLS's", "Coverage", "Rows flagged, %", _TROUBLE]
    return {"efficiency": markdown(header, rows)}


TABLES = {
    "sample": _sample,
    "location": _location,
    "regression": _regression,
    "animals": _animals,
    "trust": _trust,
    "efficiency": _efficiency,
}
