"""Run the fits that are not saved yet, on this machine or on a Dask cluster."""

import contextlib
import json
from pathlib import Path
from typing import Any

import joblib
from tqdm import tqdm

from examples.paper.designs import Task
from examples.paper.fits import fit

Results = dict[Task, dict[str, Any]]


def run(tasks: list[Task], folder: Path, jobs: int, scheduler: str | None) -> Results:
    """Save each fit as it finishes, and return all of them in the order of ``tasks``."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {task: folder / f"{task.name}.json" for task in tasks}
    todo = [task for task in tasks if not paths[task].exists()]
    with contextlib.ExitStack() as stack:
        if scheduler is not None:
            from dask.distributed import Client

            stack.enter_context(Client(scheduler))
            stack.enter_context(joblib.parallel_config(backend="dask"))
            jobs = -1
        parallel = joblib.Parallel(jobs, return_as="generator_unordered", batch_size=1)
        finished = parallel(joblib.delayed(fit)(task) for task in todo)
        progress = {"initial": len(tasks) - len(todo), "total": len(tasks), "mininterval": 2}
        for task, result in tqdm(finished, unit="fit", smoothing=0, **progress):
            # A rename is atomic, so an interruption never leaves half a result.
            partial = paths[task].with_suffix(".partial")
            partial.write_text(json.dumps(result))
            partial.replace(paths[task])
    return {task: json.loads(path.read_text()) for task, path in paths.items()}
