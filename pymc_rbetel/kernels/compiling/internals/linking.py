"""Call one compiled kernel from another by its address, which a named slot holds."""

import ctypes
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core.cgutils import (
    add_global_variable,
    get_or_insert_function,
    if_unlikely,
    is_null,
    voidptr_t,
)
from numba.core.typing.templates import ConcreteTemplate, infer_global
from numba.extending import lower_builtin

from pymc_rbetel.kernels.compiling.internals import cache

_LOADERS: dict[bytes, Callable[[], None]] = {}
_LOAD_BY_NAME = ctypes.CFUNCTYPE(None, ctypes.c_char_p)(lambda symbol: _LOADERS[symbol]())
binding.add_symbol("pymc_rbetel_load", ctypes.cast(_LOAD_BY_NAME, ctypes.c_void_p).value)


def _address_of(context: Any, builder: Any, symbol: str) -> Any:
    """Return where a linked kernel's code is, and have Python load it if this is its first call."""
    module = builder.module
    slot = module.globals.get(symbol) or add_global_variable(module, voidptr_t, symbol)
    with if_unlikely(builder, is_null(builder, builder.load(slot))):
        kind = ir.FunctionType(ir.VoidType(), [voidptr_t])
        load = get_or_insert_function(module, kind, "pymc_rbetel_load")
        builder.call(load, [context.insert_const_string(module, symbol)])
        with builder.if_then(is_null(builder, builder.load(slot))):
            message = "Compiling was interrupted, or failed as shown above. Try again."
            context.call_conv.return_user_exc(builder, RuntimeError, (message,))
    return builder.load(slot)


class Link:
    """Make a call of ``key`` in compiled code jump to ``function``.

    If that is not compiled yet, the call runs ``load``. It may return a plain version, so that a
    kernel which is under way goes on when the internals fail.
    """

    def __init__(
        self, key: Any, function: Callable[..., Any], signature: Any, load: Callable[[], Any]
    ) -> None:
        self._function, self._signature, self._slot = function, signature, ctypes.c_void_p()
        symbol = f"{function.__module__}.{function.__name__}"
        binding.add_symbol(symbol, ctypes.addressof(self._slot))
        _LOADERS[symbol.encode()] = lambda: self._point_at(load())
        result, arguments = signature.return_type, signature.args

        class Template(ConcreteTemplate):
            cases = (signature,)

        Template.key = key
        infer_global(key, types.Function(Template))

        @lower_builtin(key, *arguments)
        def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.call_conv.get_function_type(result, arguments)
            callee = builder.bitcast(_address_of(context, builder, symbol), kind.as_pointer())
            status, value = context.call_conv.call_function(
                builder, callee, result, arguments, values
            )
            with if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return value

    def compile(self, allocates: bool, from_python: bool) -> Any:
        """Compile the function or read it from the cache, fill the slot, and return it."""
        compiled = cache.dispatcher(
            self._function, _nrt=allocates, no_cpython_wrapper=not from_python
        )
        compiled.compile(self._signature)
        compiled.disable_compile()
        self._point_at(compiled)
        return compiled

    def _point_at(self, compiled: Any) -> None:
        code = compiled.overloads[self._signature.args]
        address = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
        if not address:
            raise LookupError(f"The code of {self._function.__name__} has no address.")
        # The code lives only as long as its function.
        self._compiled, self._slot.value = compiled, address
