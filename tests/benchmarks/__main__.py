"""Run the benchmarks, each in a process of its own on one thread.

python -m tests.benchmarks [NAME ...] [--soak]

A benchmark's own options are taken by `python -m tests.benchmarks.NAME`.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).resolve().parent
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def main():
    known = [path.stem for path in sorted(HERE.glob("[!_]*.py")) if "\ndef main(" in path.read_text("utf-8")]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    parser.add_argument("--soak", action="store_true", help="also run the soaks, which take over an hour")
    args = parser.parse_args()
    if unknown := set(args.names) - set(known):
        parser.error(f"there is no benchmark {unknown.pop()!r}; choose from {', '.join(known)}")
    soaks = [name for name in known if name.endswith("soak")]
    names = args.names or [name for name in known if name not in soaks]
    failed = []
    for name in dict.fromkeys(names + soaks * args.soak):
        print(f"\n== {name}", flush=True)
        command = [sys.executable, "-m", f"tests.benchmarks.{name}"]
        if subprocess.call(command, cwd=HERE.parents[1], env=os.environ | ONE_THREAD):
            failed.append(name)
    if failed:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
