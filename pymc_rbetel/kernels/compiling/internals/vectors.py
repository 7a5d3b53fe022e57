"""A register's worth of doubles as one Numba value.

LLVM maps each operation to the vector instructions that the machine has. Spelling
the lanes out lets sums vectorise without fast-math flags. Offsets count elements
from an array's first element, and are not checked.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import config
from numba.core.cgutils import alloca_once, get_or_insert_function
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, models, overload, register_model

from pymc_rbetel.kernels.compiling.internals.spans import Span

# Eight lanes would take two registers each under AVX2, and the solver's sums would spill.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDTH = 8 if "+avx512f" in _FEATURES else 4

_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_LONGS = ir.VectorType(ir.IntType(64), WIDTH)
_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """The Numba type of `WIDTH` doubles."""

    def __init__(self) -> None:
        super().__init__(name="pymc_rbetel.Lanes")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _DOUBLES)


_LANES = Lanes()


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Turn ``emit(builder, *values)`` into a Numba intrinsic. Arrays arrive as pointers."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else builder.extract_value(value, 0)
                if isinstance(kind, Span)
                else value
                for kind, value in zip(signature.args, arguments, strict=True)
            ]
            value = emit(builder, *values)
            return context.get_dummy_value() if value is None else value

        # Numba reads the number of arguments from the typing function's signature.
        typers: list[Callable[..., Any]] = [
            lambda _, a: (result(a), generate),
            lambda _, a, b: (result(a, b), generate),
            lambda _, a, b, c: (result(a, b, c), generate),
        ]
        typer = typers[emit.__code__.co_argcount - 2]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


def _constant(value: float) -> Any:
    return ir.Constant(_DOUBLES, [value] * WIDTH)


def _call(builder: Any, name: str, *values: Any) -> Any:
    kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(values))
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
    return builder.call(function, values)


def _address(builder: Any, data: Any, offset: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), _DOUBLES.as_pointer())


def _from_scalars(builder: Any, scalars: list[Any]) -> Any:
    vector = _constant(0.0)
    for k, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INDEX(k))
    return vector


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    for shift in (4, 2, 1)[WIDTH < 8 :]:
        order = ir.Constant(ir.VectorType(_INDEX, WIDTH), [k ^ shift for k in range(WIDTH)])
        vector = combine(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, _INDEX(0))


@_instruction(_LANES)
def load(builder: Any, data: Any, offset: Any) -> Any:
    """Read neighbours."""
    return builder.load(_address(builder, data, offset), align=8)


@_instruction(_LANES)
def gather(builder: Any, data: Any, offset: Any, stride: Any) -> Any:
    """Read values that lie ``stride`` apart."""
    offsets = [builder.add(offset, builder.mul(stride, stride.type(k))) for k in range(WIDTH)]
    return _from_scalars(builder, [builder.load(builder.gep(data, [at])) for at in offsets])


@_instruction(types.void)
def store(builder: Any, data: Any, offset: Any, value: Any) -> None:
    """Write neighbours."""
    builder.store(value, _address(builder, data, offset), align=8)


@_instruction(_LANES)
def splat(builder: Any, scalar: Any) -> Any:
    """Repeat a double in every lane."""
    return _from_scalars(builder, [scalar] * WIDTH)


@_instruction(types.float64)
def lane(builder: Any, vector: Any, k: Any) -> Any:
    """Return lane ``k``."""
    return builder.extract_element(vector, k)


@_instruction(_LANES)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c."""
    return _call(builder, "fmuladd", a, b, c)


@_instruction(_LANES)
def masked(builder: Any, value: Any, mask: Any) -> Any:
    """Return ``value`` where ``mask`` is not 0, and 0 elsewhere, even for NaN."""
    return builder.select(builder.fcmp_ordered("!=", mask, _constant(0.0)), value, _constant(0.0))


@_instruction(_LANES)
def magnitude(builder: Any, value: Any) -> Any:
    """Return the absolute values."""
    return _call(builder, "fabs", value)


@_instruction(_LANES)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """Return the larger value of each lane."""
    return _larger(builder, a, b)


@_instruction(types.float64)
def lane_sum(builder: Any, vector: Any) -> Any:
    """Add the lanes up."""
    return _fold(builder, vector, builder.fadd)


@_instruction(types.float64)
def lane_max(builder: Any, vector: Any) -> Any:
    """Return the largest lane."""
    return _fold(builder, vector, lambda a, b: _larger(builder, a, b))


def _exp_near_zero(builder: Any, r: Any) -> Any:
    """Return exp(r) for |r| up to log(2) / 2."""
    # Even and odd Taylor terms form two chains, which the processor overlaps.
    square = builder.fmul(r, r)
    even, odd = _constant(1 / math.factorial(12)), _constant(1 / math.factorial(13))
    for power in range(10, -1, -2):
        even = _call(builder, "fmuladd", even, square, _constant(1 / math.factorial(power)))
        odd = _call(builder, "fmuladd", odd, square, _constant(1 / math.factorial(power + 1)))
    return _call(builder, "fmuladd", odd, r, even)


def _exp_anywhere(builder: Any, x: Any) -> Any:
    vanishes = builder.fcmp_ordered("<", x, _constant(-700.0))
    x = builder.select(builder.fcmp_ordered("<", x, _constant(300.0)), x, _constant(300.0))
    x = _larger(builder, x, _constant(-700.0))
    # Adding 1.5 * 2**52 rounds to an integer k, and leaves k + 1023 in the low bits.
    rounder = _constant(1.5 * 2.0**52 + 1023)
    shifted = _call(builder, "fmuladd", x, _constant(1 / math.log(2)), rounder)
    k = builder.fsub(shifted, rounder)
    r = _call(builder, "fmuladd", k, _constant(-6.93147180369123816490e-01), x)
    r = _call(builder, "fmuladd", k, _constant(-1.90821492927058770002e-10), r)
    bits = builder.shl(builder.bitcast(shifted, _LONGS), ir.Constant(_LONGS, [52] * WIDTH))
    value = builder.fmul(_exp_near_zero(builder, r), builder.bitcast(bits, _DOUBLES))
    return builder.select(vanishes, _constant(0.0), value)


@_instruction(_LANES)
def exp(builder: Any, x: Any) -> Any:
    """Return exp(x) to two units in the last place on [-700, 300].

    Below that range the result is 0. Above it, and for NaN, it is exp(300): large
    enough for any caller to refuse, and small enough to sum.
    """
    # On many rows nearly all log weights are this small. Both ways give them the same bits.
    small = builder.fcmp_ordered("<", _call(builder, "fabs", x), _constant(0.34))
    flags = builder.bitcast(small, ir.IntType(WIDTH))
    result = alloca_once(builder, _DOUBLES)
    with builder.if_else(builder.icmp_signed("==", flags, flags.type(-1))) as (near, far):
        with near:
            builder.store(_exp_near_zero(builder, x), result)
        with far:
            builder.store(_exp_anywhere(builder, x), result)
    return builder.load(result)


def _define_operator(symbol: Any, name: str) -> None:
    instruction = _instruction(_LANES)(lambda builder, a, b: getattr(builder, name)(a, b))

    @overload(symbol, strict=False)
    def _(a: Any, b: Any) -> Any:
        if a == _LANES and b == _LANES:
            return lambda a, b: instruction(a, b)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
