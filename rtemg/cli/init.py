"""`rtemg init`"""

from pathlib import Path
from typing import Annotated

import typer

from rtemg.core.errors import InputError
from rtemg.store.rig_keys import template


def init(
    path: Annotated[Path, typer.Argument(metavar="PATH", help="The file to write, or its folder.")] = Path(
        "rig.toml"
    ),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a commented rig.toml, for `run --config`."""
    if path.is_dir():
        path /= "rig.toml"
    try:
        with path.open("w" if overwrite else "x", encoding="utf-8") as file:
            file.write(template())
    except FileExistsError:
        raise InputError(f"{path} already exists; give another name, or --overwrite") from None
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    print(f"Wrote {path}. Name your source in it, then: rtemg run --config {path} --out results")
