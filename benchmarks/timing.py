"""Times commands from start to exit."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

PANO = str(Path(sys.executable).with_name("pano"))

# A child starts with its parent's peak memory on record, so a small process stands in between.
_MEASURE = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[1:], stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


class Cost(NamedTuple):
    seconds: float
    peak_mb: float


def timed(command: Sequence[str | Path]) -> Cost:
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, "-S", "-c", _MEASURE, *command], stdout=subprocess.PIPE, stderr=log, check=False
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            log.seek(0)
            sys.exit(f"{os.fspath(command[0])} failed:\n{log.read()}")
    return Cost(seconds, int(done.stdout) * (1 if sys.platform == "darwin" else 1024) / 1e6)


def typical(costs: Sequence[Cost]) -> Cost:
    """The median time and the highest memory."""
    return Cost(statistics.median(cost.seconds for cost in costs), max(cost.peak_mb for cost in costs))
