"""Two factors against volume on the same parameters."""

from collections.abc import Iterator

from pymc_rbetel.diagnostics.finished import Finished


def doubled(fit: Finished) -> Iterator[str]:
    """Tell if `instrument_prior` stands beside the factor of ``regularize="auto"``."""
    structure = fit.space.structure
    theirs = dict(structure.without_jeffreys)
    automatic = structure.inputs([f for owner, f in structure.factors if owner not in theirs])
    for owner, factor in theirs.items():
        if hasattr(owner.tag, "frozen_prior") and set(structure.inputs([factor])) & set(automatic):
            yield (
                f"The instrument_prior {owner.name!r} does what regularize='auto' has done "
                "already, so the intervals are too narrow and lean toward least squares. Drop it, "
                "or pass rb.Regularizer.small_sample in place of 'auto'."
            )
