"""A record as a pointer and a few sizes, which cost far less to pass than its arrays."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import types
from numba.core.cgutils import intp_t, unpack_tuple
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

from pymc_rbetel.kernels.compiling.internals import spans

_BUFFER = types.float64[::1]


class _Layout:
    def __init__(self, names: tuple[str, ...], places: Callable[..., Any]) -> None:
        self.places, self.count = places, places.__code__.co_argcount
        shapes = [shape for _, shape in places(*[0] * self.count)]
        self.numbers, self.arrays = names[: -len(shapes)], names[-len(shapes) :]
        kinds = [types.intp] * len(self.numbers) + [spans.Span(len(shape)) for shape in shapes]
        kinds[len(self.numbers)] = _BUFFER
        self.kinds = dict(zip(names, kinds, strict=True))


_LAYOUTS: dict[str, _Layout] = {}  # by the name of the type, which is all that a cache keeps


class Struct(types.Type):
    """The Numba type of a record."""


@register_model(Struct)
class _StructModel(models.StructModel):
    def __init__(self, manager: Any, kind: Struct) -> None:
        sizes = [(f"size{k}", types.intp) for k in range(_LAYOUTS[kind.name].count)]
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *sizes])


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Struct

    def generic_resolve(self, kind: Struct, name: str) -> Any:
        return _LAYOUTS[kind.name].kinds.get(name)


class _Size:
    """Arithmetic on sizes, whose code is written only for the array that is asked for."""

    def __init__(self, builder: Any, emit: Callable[[], Any]) -> None:
        self.builder, self.emit = builder, emit

    def __add__(self, other: "_Size | int") -> "_Size":
        return _Size(self.builder, lambda: self.builder.add(self.emit(), _emit(other)))

    def __mul__(self, other: "_Size | int") -> "_Size":
        return _Size(self.builder, lambda: self.builder.mul(self.emit(), _emit(other)))


def _emit(size: _Size | int) -> Any:
    return size.emit() if isinstance(size, _Size) else intp_t(size)


@lower_getattr_generic(Struct)
def _attribute(context: Any, builder: Any, kind: Struct, value: Any, name: str) -> Any:
    layout, member = _LAYOUTS[kind.name], partial(builder.extract_value, value)
    if name in layout.numbers:
        return member(1 + layout.numbers.index(name))
    sizes = [_Size(builder, partial(member, 1 + k)) for k in range(layout.count)]
    start, shape = layout.places(*sizes)[layout.arrays.index(name)]
    data = builder.gep(member(0), [_emit(start)], inbounds=True)
    if layout.kinds[name] != _BUFFER:
        return spans.make(builder, data, *map(_emit, shape))
    array, step = context.make_array(_BUFFER)(context, builder), intp_t(8)
    context.populate_array(
        array, data=data, shape=[_emit(shape[0])], strides=[step], itemsize=step, meminfo=None
    )
    return array._getvalue()


def define(fields: Any, places: Callable[..., Any]) -> tuple[Struct, Any]:
    """Return a record's type, and the intrinsic that makes one from a buffer and the sizes."""
    name = f"pymc_rbetel.{fields.__name__}"
    _LAYOUTS[name] = layout = _Layout(fields._fields, places)
    kind = Struct(name)

    @intrinsic
    def pack(typing_context: Any, buffer: Any, sizes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            data = context.make_array(buffer)(context, builder, values[0]).data
            return spans.make(builder, data, *unpack_tuple(builder, values[1]))

        return kind(buffer, types.UniTuple(types.intp, layout.count)), generate

    return kind, pack
