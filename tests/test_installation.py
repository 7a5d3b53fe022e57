"""The package imports wherever PyMC does, and fits wherever PyMC samples."""

import ast
import errno
import logging
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pymc as pm
import pytensor
import pytest
from numba.core.caching import IndexDataCacheFile

import pymc_rbetel as rb
from pymc_rbetel.sampling import notice

PACKAGE = Path(rb.__file__).parent

FIT = """
import sys
import numpy as np, pymc as pm
before = set(sys.modules)
import pymc_rbetel as rb
assert not {"arviz", "matplotlib"} & (set(sys.modules) - before)
assert rb.__file__.startswith(sys.argv[1])
rb.sampling.notice.PATIENCE = 0.5
y = np.random.default_rng(0).normal(3, 1, 100)
with pm.Model():
    rb.BETEL("e", y - pm.Normal("b", 0, 10))
    idata = rb.sample(200, tune=100, chains=1, random_seed=1, progressbar=False)
assert abs(idata.posterior["b"].mean() - y.mean()) < 0.1
"""


@pytest.mark.slow
def test_a_fit_with_an_unwritable_home_and_package(tmp_path):
    # Files stand where directories would be made, which stops root too.
    package = tmp_path / "pymc_rbetel"
    shutil.copytree(PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    (tmp_path / "cache").mkdir()
    blocked = [path.parent / "__pycache__" for path in package.rglob("__init__.py")]
    for path in [*blocked, tmp_path / "file", tmp_path / "cache" / "numba"]:
        path.touch()
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"} | {
        "HOME": str(tmp_path / "file" / "home"),
        # The least that PyMC needs. PyTensor's Numba back end still has nowhere to write.
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "PYTENSOR_FLAGS": f"compiledir={tmp_path / 'pytensor'},linker=py,cxx=",
    }
    command = [sys.executable, "-c", FIT, tmp_path]
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert "Set NUMBA_CACHE_DIR" in run.stderr
    assert "is cached" not in run.stderr


def announced(monkeypatch, caplog):
    monkeypatch.setattr(notice, "PATIENCE", 0.01)
    caplog.set_level(logging.INFO, "pymc.rbetel")
    with notice.announcing_compilation():
        for k in range(50):
            numba.njit(lambda x: x + 1)(k)
            if caplog.records:
                break
    return caplog.text


def test_the_notice_tells_when_pytensor_keeps_no_cache(monkeypatch, caplog):
    with pytensor.config.change_flags(numba__cache=False):
        text = announced(monkeypatch, caplog)
    assert "numba__cache" in text
    assert "is cached" not in text


def test_the_notice_tells_when_plain_numba_keeps_no_cache(monkeypatch, caplog):
    monkeypatch.setattr("pymc_rbetel.kernels.compiling.mode.uses_internals", False)
    assert "plain Numba keeps no cache" in announced(monkeypatch, caplog)


@pytest.mark.filterwarnings("error")
def test_a_full_disk_costs_only_the_cache(monkeypatch, caplog):
    from pymc_rbetel.kernels.compiling.internals import cache
    from pymc_rbetel.kernels.compiling.jit import kernel

    def refuse(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cache, "nowhere_to_write", False)
    monkeypatch.setattr(IndexDataCacheFile, "load", refuse)
    monkeypatch.setattr(IndexDataCacheFile, "save", refuse)
    assert kernel(lambda x: x[0])(np.ones(1)) == 1
    assert "Set NUMBA_CACHE_DIR" in announced(monkeypatch, caplog)


def test_pymcs_private_count_of_cores_may_go(monkeypatch):
    from pymc_rbetel.compat import cpu_count

    count = cpu_count()
    monkeypatch.delattr(pm.sampling.parallel, "_cpu_count")
    assert cpu_count() == count


ALLOWED = {
    "numba",
    "numba.types",
    "numba.extending.overload",
    "numba.extending.register_jitable",
    "pytensor.tensor._as_tensor_variable",  # without which PyMC does not import either
}


def test_only_one_folder_imports_anything_private():
    for path in PACKAGE.rglob("*.py"):
        names = set()
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names |= {prefix + alias.name for alias in node.names}
        private = {x for x in names - ALLOWED if x.startswith(("numba", "llvmlite")) or "._" in x}
        assert not private or path.parent.name == "internals", path
