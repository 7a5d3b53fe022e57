"""Turn the kernels' one source into machine code, in either of two ways.

`internals` rests on Numba's private parts, and is fast. `plain` takes over where those differ.
Kernels import only `jit`, `simd` and `records`, which hide the choice.
"""
