"""A register's worth of doubles, or a run of a few registers, as one Numba value.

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
RUN = 16

_INDEX = ir.IntType(32)


class Lanes(types.Type):
    """The Numba type of ``count`` doubles."""

    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(name=f"pymc_rbetel.Lanes{count}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _doubles(numba_type.count))


def _doubles(count: int) -> Any:
    return ir.VectorType(ir.DoubleType(), count)


_LANES, _RUN = Lanes(WIDTH), Lanes(RUN)
_ALIKE = None  # as a result: the type of the first argument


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
            lambda _, a: ((a if result is _ALIKE else result)(a), generate),
            lambda _, a, b: ((a if result is _ALIKE else result)(a, b), generate),
            lambda _, a, b, c: ((a if result is _ALIKE else result)(a, b, c), generate),
        ]
        typer = typers[emit.__code__.co_argcount - 2]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return decorate


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * like.type.count)


def _call(builder: Any, name: str, *values: Any) -> Any:
    vector = values[0].type
    kind = ir.FunctionType(vector, [vector] * len(values))
    function = get_or_insert_function(builder.module, kind, f"llvm.{name}.v{vector.count}f64")
    return builder.call(function, values)


def _address(builder: Any, data: Any, offset: Any, count: int) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), _doubles(count).as_pointer())


def _from_scalars(builder: Any, scalars: list[Any]) -> Any:
    vector = ir.Constant(_doubles(len(scalars)), None)
    for k, scalar in enumerate(scalars):
        vector = builder.insert_element(vector, scalar, _INDEX(k))
    return vector


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


def _fold(builder: Any, vector: Any, combine: Callable[[Any, Any], Any]) -> Any:
    count = vector.type.count
    for shift in [shift for shift in (8, 4, 2, 1) if shift < count]:
        order = ir.Constant(ir.VectorType(_INDEX, count), [k ^ shift for k in range(count)])
        vector = combine(vector, builder.shuffle_vector(vector, vector, order))
    return builder.extract_element(vector, _INDEX(0))


@_instruction(_LANES)
def load(builder: Any, data: Any, offset: Any) -> Any:
    """Read neighbours."""
    return builder.load(_address(builder, data, offset, WIDTH), align=8)


@_instruction(_RUN)
def load_run(builder: Any, data: Any, offset: Any) -> Any:
    """Read a run of neighbours."""
    return builder.load(_address(builder, data, offset, RUN), align=8)


@_instruction(_LANES)
def gather(builder: Any, data: Any, offset: Any, stride: Any) -> Any:
    """Read values that lie ``stride`` apart."""
    offsets = [builder.add(offset, builder.mul(stride, stride.type(k))) for k in range(WIDTH)]
    return _from_scalars(builder, [builder.load(builder.gep(data, [at])) for at in offsets])


@_instruction(types.void)
def store(builder: Any, data: Any, offset: Any, value: Any) -> None:
    """Write neighbours."""
    builder.store(value, _address(builder, data, offset, value.type.count), align=8)


@_instruction(_LANES)
def splat(builder: Any, scalar: Any) -> Any:
    """Repeat a double in every lane."""
    return _from_scalars(builder, [scalar] * WIDTH)


@_instruction(_RUN)
def splat_run(builder: Any, scalar: Any) -> Any:
    """Repeat a double along a run."""
    return _from_scalars(builder, [scalar] * RUN)


@_instruction(types.float64)
def lane(builder: Any, vector: Any, k: Any) -> Any:
    """Return lane ``k``."""
    return builder.extract_element(vector, k)


@_instruction(_ALIKE)
def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a * b + c."""
    return _call(builder, "fmuladd", a, b, c)


@_instruction(_ALIKE)
def masked(builder: Any, value: Any, mask: Any) -> Any:
    """Return ``value`` where ``mask`` is not 0, and 0 elsewhere, even for NaN."""
    zero = _constant(mask, 0.0)
    return builder.select(builder.fcmp_ordered("!=", mask, zero), value, zero)


@_instruction(_ALIKE)
def magnitude(builder: Any, value: Any) -> Any:
    """Return the absolute values."""
    return _call(builder, "fabs", value)


@_instruction(_ALIKE)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    """Return the larger value of each lane."""
    return _larger(builder, a, b)


@_instruction(_ALIKE)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    """Return the smaller value of each lane."""
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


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
    even, odd = _constant(r, 1 / math.factorial(12)), _constant(r, 1 / math.factorial(13))
    for power in range(10, -1, -2):
        even = _call(builder, "fmuladd", even, square, _constant(r, 1 / math.factorial(power)))
        odd = _call(builder, "fmuladd", odd, square, _constant(r, 1 / math.factorial(power + 1)))
    return _call(builder, "fmuladd", odd, r, even)


def _exp_anywhere(builder: Any, x: Any) -> Any:
    vanishes = builder.fcmp_ordered("<", x, _constant(x, -700.0))
    x = builder.select(builder.fcmp_ordered("<", x, _constant(x, 300.0)), x, _constant(x, 300.0))
    x = _larger(builder, x, _constant(x, -700.0))
    # Adding 1.5 * 2**52 rounds to an integer k, and leaves k + 1023 in the low bits.
    rounder = _constant(x, 1.5 * 2.0**52 + 1023)
    shifted = _call(builder, "fmuladd", x, _constant(x, 1 / math.log(2)), rounder)
    k = builder.fsub(shifted, rounder)
    r = _call(builder, "fmuladd", k, _constant(x, -6.93147180369123816490e-01), x)
    r = _call(builder, "fmuladd", k, _constant(x, -1.90821492927058770002e-10), r)
    bits = builder.bitcast(shifted, ir.VectorType(ir.IntType(64), x.type.count))
    bits = builder.shl(bits, _constant(bits, 52))
    value = builder.fmul(_exp_near_zero(builder, r), builder.bitcast(bits, x.type))
    return builder.select(vanishes, _constant(x, 0.0), value)


@_instruction(_ALIKE)
def exp(builder: Any, x: Any) -> Any:
    """Return exp(x) to two units in the last place on [-700, 300].

    Below that range the result is 0. Above it, and for NaN, it is exp(300): large
    enough for any caller to refuse, and small enough to sum.
    """
    # On many rows nearly all log weights are this small. Both ways give them the same bits.
    small = builder.fcmp_ordered("<", _call(builder, "fabs", x), _constant(x, 0.34))
    flags = builder.bitcast(small, ir.IntType(x.type.count))
    result = alloca_once(builder, x.type)
    with builder.if_else(builder.icmp_signed("==", flags, flags.type(-1))) as (near, far):
        with near:
            builder.store(_exp_near_zero(builder, x), result)
        with far:
            builder.store(_exp_anywhere(builder, x), result)
    return builder.load(result)


def _define_operator(symbol: Any, name: str) -> None:
    instruction = _instruction(_ALIKE)(lambda builder, a, b: getattr(builder, name)(a, b))

    @overload(symbol, strict=False)
    def _(a: Any, b: Any) -> Any:
        if isinstance(a, Lanes) and a == b:
            return lambda a, b: instruction(a, b)
        return None


_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
