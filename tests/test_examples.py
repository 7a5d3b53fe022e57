"""Every example, and every Python block of the README and the manual, runs as it stands."""

import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import pymc_rbetel as rb

pytestmark = pytest.mark.examples
ROOT = Path(__file__).parents[1]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT), "MPLBACKEND": "Agg"}
# Python prints a warning under the name of its own class, and not that of its base.
WARNINGS = [UserWarning, rb.RBETELWarning, *rb.RBETELWarning.__subclasses__()]


def run(*arguments, folder, warns=True):
    result = subprocess.run(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert warns or not any(kind.__name__ in result.stderr for kind in WARNINGS), result.stderr
    return result.stdout


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def test_the_quick_replication(tmp_path):
    studies = ["sample", "location", "regression", "animals", "trust", "efficiency"]
    run("-m", "examples.paper", "--quick", "--jobs", 1, "--studies", *studies, folder=tmp_path)
    out = tmp_path / "output" / "quick"
    assert {path.stem for path in out.glob("*.png")} == set(studies[:4])
    assert "| OLS | 2.1717 | 0.1620 |" in (out / "animals.md").read_text("utf-8")
    assert not [path for path in out.glob("fits/*") if '"failed"' in path.read_text()]


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/[a-z]*.py")), ids=lambda p: p.stem)
def test_example(script, tmp_path):
    assert run(script, folder=tmp_path).strip()


@pytest.mark.parametrize(
    "page",
    [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if blocks(page)],
    ids=lambda page: page.stem,
)
def test_page(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(blocks(page)), "utf-8")
    run("page.py", folder=tmp_path, warns=page.stem == "results")


def test_a_study_gives_one_table_however_it_is_run(tmp_path):
    from dask.distributed import LocalCluster

    study = ["-m", "examples.paper", "--quick", "--studies", "location", "--out"]
    run(*study, "alone", "--jobs", 1, folder=tmp_path)

    command = [sys.executable, *study, "killed", "--jobs", "2"]
    process = subprocess.Popen(command, cwd=tmp_path, env=ENVIRONMENT, start_new_session=True)
    saved = tmp_path / "killed" / "quick" / "fits"
    while process.poll() is None and len(list(saved.glob("*.json"))) < 12:
        time.sleep(0.02)
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    before = {path: path.stat().st_mtime_ns for path in saved.glob("*.json")}
    assert 12 <= len(before) < 30
    run(*study, "killed", "--jobs", 2, folder=tmp_path)
    assert before == {path: path.stat().st_mtime_ns for path in before}

    options = {"host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        run(*study, "dask", "--scheduler", cluster.scheduler_address, folder=tmp_path)

    tables = [tmp_path / name / "quick" / "location.md" for name in ("alone", "killed", "dask")]
    assert len({table.read_text("utf-8") for table in tables}) == 1


def test_the_quick_benchmarks(tmp_path):
    output = run("-m", "examples.benchmarks", "--quick", folder=tmp_path)
    assert "Student-t" in output and "absorbed groups" in output and "nan" not in output


@pytest.mark.parametrize(
    "study",
    [
        "real_data",
        "simulated",
        "regression",
        "instruments",
        "small_samples",
        "small_real",
        "any_model",
        "regressors",
        "dependent",
        "volatility",
        "wild_rows",
        "levels",
        "blind",
        "questions",
        "sensitivity",
    ],
)
def test_a_quick_study(study, tmp_path):
    assert "| --- |" in run("-m", f"examples.studies.{study}", "--quick", folder=tmp_path)
