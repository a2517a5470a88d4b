"""The tie stage beside COLMAP on the same scans: features and verified matches, with no geometry known.

COLMAP is given its quickest case: the size at which we search, and only the pairs that we found to overlap.
Neither time includes starting. Ours includes storing the reduced copies.
"""

import argparse
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.box import write_scans
from benchmarks.surveys import SMALL_FILM
from benchmarks.timing import peer
from flows import process
from flows.plan import Plan, plan_of
from pano_ops.pipeline.orient import STAGES
from pano_ops.runtime.executor import Executor
from pano_ops.simulate.survey_box import write_box

_SIDE_PX = 700
_COLMAP = """
import sys, time, pycolmap
folder, side = sys.argv[1], int(sys.argv[2])
start, database = time.perf_counter(), f"{folder}/out/colmap.db"
pycolmap.extract_features(
    database, f"{folder}/scans", extraction_options={"max_image_size": side, "num_threads": 2}
)
pairs = {"match_list_path": f"{folder}/out/pairs.txt"}
pycolmap.match_image_pairs(database, matching_options={"num_threads": 2}, pairing_options=pairs)
print(time.perf_counter() - start, pycolmap.Database.open(database).num_verified_image_pairs())
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    runs = parser.parse_args().runs
    process.tune()
    for label, write in {
        "20 small scans": lambda folder: write_box(folder, 4, 5, film=SMALL_FILM),
        "6 scans of 100 Mpx": lambda folder: write_scans(folder, 6),
    }.items():
        with tempfile.TemporaryDirectory() as scratch:
            write(folder := Path(scratch))  # type: ignore[no-untyped-call]
            rounds = [(_tie(folder), _run_colmap(folder)) for _ in range(runs)]
        for name, own in zip(("pano-ops", "COLMAP"), zip(*rounds, strict=True), strict=True):
            print(f"{label:20}{name:10}{statistics.median(one[0] for one in own):6.1f} s, {own[0][1]} pairs")


def _tie(folder: Path) -> tuple[float, int]:
    shutil.rmtree(folder / "out", ignore_errors=True)
    plan = plan_of(folder / "job.yaml", False)
    assert isinstance(plan, Plan)
    block, seconds = plan.block(Executor(is_job=True)), {}
    for name in ("ingest", "interior", "tie"):
        start = time.perf_counter()
        STAGES[name](block)
        seconds[name] = time.perf_counter() - start
    (folder / "out/pairs.txt").write_text("".join(f"{one}.tif {other}.tif\n" for one, other in block.matches))
    return seconds["ingest"] + seconds["tie"], len(block.matches)


def _run_colmap(folder: Path) -> tuple[float, int]:
    command = [str(peer("colmap", "python")), "-c", _COLMAP, str(folder), str(_SIDE_PX)]
    if (done := subprocess.run(command, capture_output=True, text=True, check=False)).returncode:
        sys.exit(f"COLMAP failed:\n{done.stderr[-2000:]}")
    seconds, pairs = done.stdout.split()[-2:]
    return float(seconds), int(pairs)


if __name__ == "__main__":
    main()
