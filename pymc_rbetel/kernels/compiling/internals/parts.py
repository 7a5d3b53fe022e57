"""Compile the functions inside a kernel as parts of it, and not each for itself.

Numba optimises every function and turns it into machine code, and does both again in each
caller up the chain. That was over half of the time of a first fit.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import lower_builtin, overload


class _Unoptimised(JITCodeLibrary):
    """Code that is only linked into callers. If Numba renames a hook, that costs time only."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


def register(key: Callable[..., Any], function: Callable[..., Any], allocates: bool) -> None:
    """Make a call of ``key`` in compiled code run ``function``."""

    @functools.cache
    def compiled(arguments: tuple[Any, ...]) -> Any:
        flags = Flags()
        flags.no_compile = flags.no_cpython_wrapper = flags.no_cfunc_wrapper = True
        flags.no_rewrites, flags.error_model, flags.nrt = True, "numpy", allocates
        contexts = cpu_target.typing_context, cpu_target.target_context
        library = _Unoptimised(contexts[1].codegen(), function.__name__)
        return compile_extra(*contexts, function, arguments, None, flags, {}, library)

    class Template(AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return compiled(tuple(map(types.unliteral, arguments))).signature

    Template.key = staticmethod(key)
    infer_global(key, types.Function(Template))

    @lower_builtin(key, types.VarArg(types.Any))
    def _lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        part = compiled(signature.args)
        context.add_linking_libs([part.library])
        return context.call_internal(builder, part.fndesc, signature, values)


def inline(key: Callable[..., Any], function: Callable[..., Any]) -> None:
    """Put the body of ``function`` wherever compiled code calls ``key``."""
    overload(key, inline="always", strict=False)(functools.wraps(function)(lambda *_: function))
