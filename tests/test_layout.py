"""Imports point one way, as docs/contributing.md describes."""

import ast
import sys
from pathlib import Path

import pytest

import pymc_rbetel as rb

PACKAGE = Path(rb.__file__).parent
ORDER = [
    "compat", "names", "exceptions", "logs", "notebook", "kernels", "inputs", "graphs", "families",
    "estimation", "screening", "likelihood", "distributions", "moments", "terms", "scores", "start",
    "steps", "results", "refits", "diagnostics", "sampling", "regression", "datasets", "aliases",
]  # fmt: skip
FILES = [path.relative_to(PACKAGE) for path in sorted(PACKAGE.rglob("*.py"))]
FILES.remove(Path("__init__.py"))


def imported(path):
    for node in ast.walk(ast.parse((PACKAGE / path).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("path", FILES, ids=str)
def test_imports_point_upward(path):
    layer = path.parts[0].removesuffix(".py")
    ours = {parts[1] for parts in imported(path) if parts[0] == "pymc_rbetel"}
    assert ours <= set(ORDER[: ORDER.index(layer) + 1])
    assert layer == "regression" or "regression" not in ours
    if layer == "kernels":
        libraries = {parts[0] for parts in imported(path)} - sys.stdlib_module_names
        assert libraries <= {"numpy", "scipy", "numba", "llvmlite", "pymc_rbetel"}
        assert ours <= {"kernels"}
