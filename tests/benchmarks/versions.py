"""The versions of rtemg that a benchmark compares: this checkout, and the one given by `--against`."""

import argparse
import os
import pickle
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent


class Version(NamedTuple):
    name: str
    python: str
    # Empty for the rtemg that is installed for `python`.
    folder: str

    def environment(self, **more):
        # Without the safe path, the working folder's rtemg would be found first.
        return os.environ | {"PYTHONPATH": self.folder, "PYTHONSAFEPATH": "1"} | more

    @contextmanager
    def engine(self):
        """`engine_worker.run` as a function, which runs in a process of this version."""
        command, pipe = [self.python, HERE / "engine_worker.py"], subprocess.PIPE
        with subprocess.Popen(command, env=self.environment(), stdin=pipe, stdout=pipe) as worker:

            def run(*arguments):
                pickle.dump(arguments, worker.stdin)
                worker.stdin.flush()
                try:
                    return pickle.load(worker.stdout)
                except EOFError:
                    raise SystemExit(f"the engine of {self.folder or self.python} failed") from None

            yield run


THIS = Version("this", sys.executable, str(HERE.parents[1]))


def other(text):
    if (Path(text) / "rtemg" / "__init__.py").is_file():
        return Version("other", sys.executable, str(Path(text).absolute()))
    if python := shutil.which(text):
        return Version("other", str(Path(python).absolute()), "")
    raise argparse.ArgumentTypeError(f"{text!r} is neither a checkout of rtemg nor a Python")


def parser_for(description):
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--against",
        type=other,
        metavar="PYTHON_OR_FOLDER",
        help="also measure the rtemg of this Python or checkout, taking turns",
    )
    return parser


def chosen(options):
    return [THIS, options.against] if options.against else [THIS]


def load():
    """Other work slows a benchmark even by processor time, so the figures come with this."""
    average = f"{os.getloadavg()[0]:.1f}" if hasattr(os, "getloadavg") else "unknown"
    return f"load average {average} on {os.cpu_count()} cores"
