"""Both screens on simulated regressions: ``python -m examples.studies.simulated``."""

import warnings

import numpy as np

import pymc_rbetel as rb
from examples.studies.error_designs import DESIGNS, HARD, simulate
from examples.studies.running import Study, print_table
from examples.studies.stand_in import least_squares, stand_in

BATCH = 50


def errors(design: tuple[str, str], replicates: range) -> list:
    """Return the errors and sds of OLS on the good rows and of each screen, for each data set."""
    results = []
    for replicate in replicates:
        y, X, good, truth = simulate(*design, replicate)
        fits = [least_squares(y[good], X[good])]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                fits.append(stand_in(y, X, rb.screen(y, X), draws=20)[:2])
            except ValueError:  # most of y is one value
                fits.append(np.full((2, 2), np.nan))
            fits.append(stand_in(y, X, rb.adaptive_screen(y, X))[:2])
        results.append([(coef - truth, sd) for coef, sd in fits])
    return np.array(results).tolist()


def summary(results: np.ndarray) -> list[str]:
    """Give each screen's RMSE over OLS's and its coverage, for the worse coefficient."""
    error, sd = results[:, :, 0], results[:, :, 1]
    squares, coverage = error**2, (np.abs(error) < 1.96 * sd).mean(axis=0).min(axis=1)
    relative = squares / squares.mean(axis=0)
    ratios = np.sqrt(squares.mean(axis=0) / squares[:, 0].mean(axis=0))
    noise = ratios / 2 * (relative - relative[:, :1]).std(axis=0) / np.sqrt(len(results))
    worse = ratios[2].argmax()
    return [
        "often refused" if np.isnan(ratios[1, 0]) else f"{ratios[1].max():.1f}, {coverage[1]:.2f}",
        f"{ratios[2, worse]:.2f} ± {noise[2, worse]:.2f}",
        f"{coverage[2]:.2f}",
        f"{coverage[0]:.2f}",
    ]


def main() -> None:
    """Run what is missing, and print the tables."""
    study = Study("simulated")
    batches = [range(k * BATCH, (k + 1) * BATCH) for k in range(4)]
    tables = study.some(DESIGNS), study.some(HARD)
    results = {design: [] for design in tables[0] + tables[1]}
    for batch in [range(2)] if study.quick else batches:
        for design, so_far in results.items():
            so_far += study.saved(f"{design} {batch.start}", errors, design, batch)

    header = ["Errors", "Outliers", "`screen`: RMSE, coverage", "Adaptive: RMSE", "Coverage"]
    for designs in tables:
        rows = [[*design, *summary(np.array(results[design]))] for design in designs]
        print_table([*header, "OLS's coverage"], rows)


if __name__ == "__main__":
    main()
