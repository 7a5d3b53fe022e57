"""Run the studies: ``python -m examples.paper``, from the repository's root."""

import argparse
import re
import time
from pathlib import Path

from examples.paper.designs import PAPER_STUDIES, STUDIES, tasks
from examples.paper.figures import FIGURES
from examples.paper.runner import run
from examples.paper.tables import TABLES


def publish(docs: Path, name: str, table: str) -> None:
    """Replace the table that a page of the manual marks with ``name``."""
    marked = re.compile(rf"(<!-- table {name} -->\n).*?(<!-- end -->)", re.DOTALL)
    for page in docs.rglob("*.md"):
        text = page.read_text(encoding="utf-8")
        page.write_text(marked.sub(lambda m: f"{m[1]}\n{table}\n{m[2]}", text), encoding="utf-8")


def main() -> None:
    """Run what is missing, then write the tables and figures."""
    parser = argparse.ArgumentParser(prog="python -m examples.paper", description=__doc__)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=PAPER_STUDIES)
    parser.add_argument("--quick", action="store_true", help="two data sets and short chains")
    parser.add_argument("--out", type=Path, default=Path("output"), help="delete it to start anew")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default one per core")
    parser.add_argument("--scheduler", help="a Dask scheduler's address, in place of --jobs")
    parser.add_argument("--docs", type=Path, help="also update the manual in this folder")
    options = parser.parse_args()
    if options.quick and options.docs:
        parser.error("the manual takes full runs only; drop --quick or --docs")

    began = time.perf_counter()
    out = options.out / ("quick" if options.quick else "full")
    todo = [task for study in options.studies for task in tasks(study, options.quick)]
    results = run(todo, out / "fits", options.jobs, options.scheduler)
    for study in options.studies:
        for name, table in TABLES[study](results).items():
            print(f"\n## {name}\n\n{table}")
            (out / f"{name}.md").write_text(table, encoding="utf-8")
            if options.docs:
                publish(options.docs, name, table)
        if study in FIGURES:
            figure = FIGURES[study](results)
            figure.savefig(out / f"{study}.png", dpi=100)
            if options.docs:
                figure.savefig(options.docs / "images" / f"paper-{study}.png", dpi=100)
    print(f"Wrote {out} in {(time.perf_counter() - began) / 60:.1f} minutes.")


if __name__ == "__main__":
    main()
