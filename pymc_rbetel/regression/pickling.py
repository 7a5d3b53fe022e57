"""Let any pickler save a `Regression` as it stands, with its PyMC model.

Plain pickle cannot take a PyMC model, a module or a notebook's function, and cloudpickle can. So
the object hands every pickler the bytes that cloudpickle makes of it. Nothing is built again on
loading, which would screen again and lose what the user has changed in the model.
"""

import contextlib
import copy
import io
import pickle
import platform
import sys
from types import ModuleType
from typing import Any, Self

import cloudpickle

from pymc_rbetel.exceptions import UsageWarning, warn
from pymc_rbetel.regression.design import Design

# A pickle holds the private attributes of these libraries' objects.
_LIBRARIES = ("pymc", "pytensor", "formulaic", "pandas")
_REBUILD = "build the Regression again from its data. Its saved results fit the new one"


def _versions() -> dict[str, str]:
    found = {name: sys.modules[name].__version__ for name in _LIBRARIES}
    found["Python"] = platform.python_version()
    return {name: ".".join(version.split(".")[:2]) for name, version in found.items()}


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, Picklable):  # also one that a formula's function refers to
            return object.__reduce_ex__(obj, pickle.DEFAULT_PROTOCOL)
        return super().reducer_override(obj)


def _packed(value: Any) -> bytes:
    _Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


def _refusal(design: Design, error: Exception) -> pickle.PicklingError:
    cause = "Something that was added to it or to its model does not pickle"
    remedy = "Remove that"
    for factor in design.syntax.factors.values():
        try:
            _packed(factor.context)
        except Exception:
            cause = f"The term {factor.label!r} uses a function or a value that does not pickle"
            remedy = "Compute the term as a column, or move the function to a module of its own"
            break
    return pickle.PicklingError(f"This Regression cannot be saved. {cause} ({error}). {remedy}.")


def load(packed: bytes, versions: dict[str, str]) -> Any:
    """Open a pickle. Pickles name this function, so it keeps its place and its arguments."""
    now = _versions()
    changed = [name for name in now if versions.get(name, now[name]) != now[name]]
    then, here = (", ".join(f"{name} {x[name]}" for name in changed) for x in (versions, now))
    moved = f"This Regression was saved under {then}, and here is {here}."
    remedy = f"Load it under the versions that saved it, or {_REBUILD}."
    if "Python" in changed:  # it holds bytecode, which could crash another interpreter
        raise pickle.UnpicklingError(f"{moved} Its code runs under that Python only. {remedy}")
    try:
        loaded = pickle.loads(packed)
    except Exception as error:
        if changed:
            raise pickle.UnpicklingError(f"{moved} It does not load ({error}). {remedy}") from error
        if isinstance(error, ImportError | AttributeError):
            raise pickle.UnpicklingError(
                f"This Regression uses code that is not here ({error}). A function from a module "
                f"is saved by its name, so make that module importable, or {_REBUILD}."
            ) from error
        raise
    if changed:
        warn(f"{moved} It loads, but may not work as it did. {remedy}", UsageWarning)
    return loaded


class Picklable:
    """How a `Regression` is saved and copied."""

    _design: Design
    model: Any

    def __reduce_ex__(self, protocol: Any) -> tuple:
        """Wrap the whole object, so that the caller's pickler sees only bytes."""
        try:
            return load, (_packed(self), _versions())
        except Exception as error:
            raise _refusal(self._design, error) from error

    def __copy__(self) -> Self:
        """Share the parts, where the default would go through the pickle."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the parts, except the modules that the formula uses."""
        twin = memo[id(self)] = object.__new__(type(self))
        for factor in self._design.syntax.factors.values():
            memo.update({id(x): x for x in factor.context.values() if isinstance(x, ModuleType)})
        # PyMC's own copy builds the graph anew, and refuses a model with an initial value.
        with contextlib.suppress(Exception):
            memo.setdefault(id(self.model), pickle.loads(_packed(self.model)))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
