"""The folder that `fit --out` writes. Importing this loads no numerical library."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._base.errors import InputError
from .._base.files import replacing, replacing_together, require_apart, require_writable

if TYPE_CHECKING:
    from .._results.fit import Fit
    from .._results.joint_fit import JointFit

NAMES = ("fit.npz", "curves.csv", "report.html")
OF_TABLE = ("fit.npz", "parameters.csv")


def require_room(
    folder: Path, overwrite: bool, inputs: list[str], names: tuple[str, ...] = NAMES
) -> None:
    if os.path.lexists(folder) and not os.path.isdir(folder):
        raise InputError(f"{folder} is a file; --out needs a folder")
    for name in names:
        require_apart(folder / name, inputs)
        require_writable(folder / name, overwrite, new_folders=True)


def write(
    fit: "Fit | JointFit",
    as_csv: Callable[[], str],
    report: Callable[[], tuple[str, list[str]]],
    folder: Path,
    overwrite: bool,
    inputs: list[str],
) -> list[str]:
    """Write all the results, or none. Returns why any figure is absent."""
    html, problems = report()
    texts = as_csv().encode(), html.encode(errors="replace")  # a file's name need not be Unicode
    require_room(folder, overwrite, inputs)  # again: another run may have ended since
    folder.mkdir(parents=True, exist_ok=True)
    with replacing_together([folder / name for name in NAMES]) as (saved, *others):
        fit.save(saved)
        for path, text in zip(others, texts, strict=True):
            with replacing(path) as file:
                file.write(text)
    return problems


def write_table(result: Any, csv: bytes, folder: Path, overwrite: bool, inputs: list[str]) -> None:
    """For a result that has parameters, and no curves."""
    require_room(folder, overwrite, inputs, OF_TABLE)
    folder.mkdir(parents=True, exist_ok=True)
    with replacing_together([folder / name for name in OF_TABLE]) as (saved, table):
        result.save(saved)
        table.write_bytes(csv)
