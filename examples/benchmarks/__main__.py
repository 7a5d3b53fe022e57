"""Print the benchmark tables: ``python -m examples.benchmarks``, from the repository's root."""

import argparse
import os

from examples.benchmarks import levels, tables

PARTS = {
    "solver": tables.solver,
    "peer": tables.beside_the_peer,
    "scaling": tables.scaling,
    "levels": levels.table,
    "auto": tables.automatic,
    "curve": tables.curve,
    "screen": tables.screen,
    "conditions": tables.screen_of_conditions,
}
_AVX2 = "+avx2,+avx,+fma,+bmi,+bmi2,+f16c,+lzcnt,+movbe,+popcnt,+sse4.2,+64bit,+cx16,+cmov"


def main() -> None:
    """Run everything on one core."""
    parser = argparse.ArgumentParser(prog="python -m examples.benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--avx2", action="store_true", help="compile as for a processor without AVX-512"
    )
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if options.avx2:
        os.environ.update(NUMBA_CPU_NAME="haswell", NUMBA_CPU_FEATURES=_AVX2)
        os.environ.update(
            NPY_DISABLE_CPU_FEATURES="X86_V4 AVX512F AVX512_SKX AVX512_ICL AVX512_SPR",
        )
    for part in options.parts:
        PARTS[part](options.quick)


if __name__ == "__main__":
    main()
