"""Run one measure, and print its result and the process's peak memory as JSON."""

import importlib
import json
import logging
import resource
import sys
import warnings

if __name__ == "__main__":
    module, name = sys.argv[1].split(".")
    function = getattr(importlib.import_module(f"examples.benchmarks.{module}"), name)
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    logging.getLogger("pymc_rbetel").handlers.clear()  # its line is still worked out, and timed
    warnings.simplefilter("ignore")  # K-then-s is expected to be stuck
    result = function(*json.loads(sys.argv[2]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(json.dumps([result, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)]))
