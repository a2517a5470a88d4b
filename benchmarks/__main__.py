"""Runs every benchmark, or those named. Each also runs alone, with options of its own."""

import subprocess
import sys

_NAMES: tuple[str, ...] = (
    "start",
    "kernels",
    "ortho",
    "film",
    "video",
    "block",
    "download",
    "archive",
    "storage",
)
_NAMES += ("passes", "surveys", "stereo", "live", "honesty", "cluster")


def main() -> None:
    if unknown := set(sys.argv[1:]) - set(_NAMES):
        sys.exit(f"There is no benchmark {min(unknown)!r}. Choose from {', '.join(_NAMES)}.")
    short = []
    for name in sys.argv[1:] or _NAMES:
        print(f"\n== {name}", flush=True)
        if subprocess.call([sys.executable, "-u", "-m", f"benchmarks.{name}"]):
            short.append(name)
    if short:
        sys.exit(f"\nFailed, or short of a goal: {', '.join(short)}")


if __name__ == "__main__":
    main()
