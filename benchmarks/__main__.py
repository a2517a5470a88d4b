"""Runs every benchmark, or those named. Each also runs alone, with options of its own."""

import subprocess
import sys
from pathlib import Path

_NAMES: tuple[str, ...] = (
    "start",
    "kernels",
    "ortho",
    "film",
    "video",
    "block",
    "download",
    "box",
    "ties",
    "plan",
    "archive",
    "storage",
)
_NAMES += (
    "passes",
    "surveys",
    "review",
    "stereo",
    "live",
    "honesty",
    "tones",
    "survey_prints",
    "prints",
    "decades",
    "drags",
    "cluster",
)
_WITH_DATA = ("plan", "decades", "survey_prints", "prints", "drags")
_DATA = Path(__file__).resolve().parents[2] / "shared/data"  # where the tests look too


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(_NAMES):
        sys.exit(f"There is no benchmark {min(unknown)!r}. Choose from {', '.join(_NAMES)}.")
    short = []
    for name in sys.argv[1:] or _NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.call(
            [sys.executable, "-u", "-m", f"benchmarks.{name}", *([_DATA] if name in _WITH_DATA else [])]
        ):
            short.append(name)
    if short:
        sys.exit(f"\nFailed, or short of a goal: {', '.join(short)}")


if __name__ == "__main__":
    main()
