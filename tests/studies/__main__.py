"""Repeat the sources' studies on simulated signals, and print the tables of docs/methods.md.

python -m tests.studies [NAME ...] [--write]
"""

import argparse
import re
from pathlib import Path

from tests.studies import denoising, grids, masking, modes, onsets

PAGE = Path(__file__).parents[2] / "docs" / "methods.md"
STUDIES = {
    "removers": masking.removers,
    "ranking": masking.ranking,
    "emd": modes.second_test,
    "denoising": denoising.against_truth,
    "denoising-live": denoising.in_the_engine,
    "fatigue": denoising.recorded_fatigue,
    "onsets": onsets.against_noise,
    "grids": grids.filters,
}


def markdown(rows):
    header, *body = ("| " + " | ".join(row) + " |" for row in rows)
    return "\n".join([header, "|---" + "|--:" * (len(rows[0]) - 1) + "|", *body]) + "\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(STUDIES))
    parser.add_argument("--write", action="store_true", help="also replace the tables in docs/methods.md")
    args = parser.parse_args()
    if unknown := set(args.names) - set(STUDIES):
        parser.error(f"there is no study {unknown.pop()!r}; choose from {', '.join(STUDIES)}")
    for name in args.names or STUDIES:
        if not (rows := STUDIES[name]()):
            continue
        table = f"<!-- study: {name} -->\n{markdown(rows)}"
        print(table, flush=True)
        if args.write:
            page, count = re.subn(rf"<!-- study: {name} -->\n(\|.*\n)*", table, PAGE.read_text("utf-8"))
            if count != 1:
                parser.error(f"{PAGE} has {count} places for the table {name!r}")
            PAGE.write_text(page, "utf-8")


if __name__ == "__main__":
    main()
