"""All that rests on Numba's internals. Any of it may fail, on import or when it compiles."""

from pymc_rbetel.kernels.compiling.internals import cache, linking, parts, structs, vectors

__all__ = ["cache", "linking", "parts", "structs", "vectors"]
