"""A bare pointer to doubles with a shape, for the solver's own memory.

It reads like a C-ordered array, without negative indices or slices. Numba's arrays take
several times as much code for each access and each call, which is most of the time to compile.
"""

import operator
from typing import Any

from numba import types
from numba.core.cgutils import make_anonymous_struct, pack_array
from numba.core.typing.templates import (
    AbstractTemplate,
    AttributeTemplate,
    infer_getattr,
    infer_global,
)
from numba.extending import lower_builtin, lower_getattr_generic, models, register_model


class Span(types.Type):
    """The Numba type of a vector or a matrix."""

    def __init__(self, ndim: int) -> None:
        self.ndim = ndim
        super().__init__(name=f"pymc_rbetel.Span{ndim}")


@register_model(Span)
class _SpanModel(models.StructModel):
    def __init__(self, manager: Any, kind: Span) -> None:
        lengths = [(f"length{axis}", types.intp) for axis in range(kind.ndim)]
        super().__init__(manager, kind, [("data", types.CPointer(types.float64)), *lengths])


def make(builder: Any, data: Any, *shape: Any) -> Any:
    """Return a span's value."""
    return make_anonymous_struct(builder, [data, *shape])


@infer_getattr
class _Attributes(AttributeTemplate):
    key = Span

    def resolve_shape(self, span: Span) -> Any:
        return types.UniTuple(types.intp, span.ndim)


@lower_getattr_generic(Span)
def _shape(context: Any, builder: Any, span: Span, value: Any, name: str) -> Any:
    return pack_array(builder, [builder.extract_value(value, 1 + k) for k in range(span.ndim)])


def _index_type(span: Span) -> Any:
    return types.intp if span.ndim == 1 else types.UniTuple(types.intp, 2)


@infer_global(operator.getitem)
class _Get(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        span = arguments[0]
        return types.float64(span, _index_type(span)) if isinstance(span, Span) else None


@infer_global(operator.setitem)
class _Set(AbstractTemplate):
    def generic(self, arguments: Any, keywords: Any) -> Any:
        span = arguments[0]
        return (
            types.none(span, _index_type(span), types.float64) if isinstance(span, Span) else None
        )


def _address(builder: Any, span: Span, value: Any, index: Any) -> Any:
    if span.ndim == 2:
        row = builder.mul(builder.extract_value(index, 0), builder.extract_value(value, 2))
        index = builder.add(row, builder.extract_value(index, 1))
    return builder.gep(builder.extract_value(value, 0), [index], inbounds=True)


@lower_builtin(operator.getitem, Span, types.Any)
def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(_address(builder, signature.args[0], *values))


@lower_builtin(operator.setitem, Span, types.Any, types.Any)
def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], _address(builder, signature.args[0], *values[:2]))
    return context.get_dummy_value()
