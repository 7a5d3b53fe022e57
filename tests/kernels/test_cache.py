import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_rbetel as rb

KERNEL = """
from typing import NamedTuple
from pymc_rbetel.kernels.compiling.jit import kernel
class {0}(NamedTuple):
    x: int
@kernel
def read(value):
    return value.x
def run():
    return read({0}(3))
"""
RUN = """
import pymc_rbetel.kernels.probe as probe
from pymc_rbetel.likelihood import numba_dispatch
print(probe.run(), numba_dispatch.CACHE_KEY)
"""


@pytest.mark.slow
def test_an_upgrade_that_leaves_the_caches_behind(tmp_path):
    package = tmp_path / "pymc_rbetel"
    shutil.copytree(Path(rb.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    outputs = []
    for name in ("Old", "Renamed"):
        (package / "kernels" / "probe.py").write_text(KERNEL.format(name))
        with (package / "likelihood" / "numba_dispatch.py").open("a") as file:
            file.write(f"# {name}\n")
        run = subprocess.run(
            [sys.executable, "-c", RUN], cwd=tmp_path, env=environment, capture_output=True
        )
        assert run.returncode == 0, run.stderr.decode()
        outputs.append(run.stdout.split())
    assert list(package.rglob("probe.read*.nbi"))
    assert outputs[0][0] == outputs[1][0] == b"3"
    assert outputs[0][1] != outputs[1][1]
