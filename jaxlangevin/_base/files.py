"""Files that appear whole or not at all. Importing this loads no numerical library."""

import os
import secrets
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from .errors import InputError

DOCUMENT = "jaxlangevin.json"
"""The first member of every saved file."""


def is_saved(path: Path) -> bool:
    """Whether `path` is, or began as, a saved fit or saved moments."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(64)
            # The name of a zip's first member lies at byte 30, also when the end is cut off.
            if start.startswith(b"PK"):
                if start[30:].startswith(DOCUMENT.encode()):
                    return True
                with suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
                    return DOCUMENT in archive.namelist()
    return False


def _refusal(path: Path, error: OSError) -> InputError:
    return InputError(f"{path} cannot be written: {str(error.strerror or error).lower()}")


def _require_file(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give the name of a file")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device; give the name of a file")


def require_writable(path: Path, overwrite: bool, new_folders: bool = False) -> None:
    """Refuse now, before long work, a file that could not be written after it. Creates nothing."""
    try:
        _require_file(path)
        if os.path.lexists(path) and not overwrite:
            raise InputError(f"{path} exists; pass --overwrite to replace it, or another --out")
        folder = Path(os.path.realpath(path)).parent
        while new_folders and not os.path.lexists(folder):
            folder = folder.parent
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise _refusal(path, error) from None


def require_apart(path: Path, inputs: Iterable[str]) -> None:
    """Refuse to write over a file that is read, under whatever name or link."""
    for name in inputs:
        with suppress(OSError):
            if os.path.samefile(path, os.path.expanduser(name)):
                raise InputError(f"--out would replace the input {name}; give another --out")


def _beside(target: Path) -> Path:
    """A new hidden name, on the same file system."""
    return target.parent / f".jaxlangevin-{secrets.token_hex(8)}.part"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once the block has ended well."""
    target = Path(os.path.realpath(path))  # a link keeps pointing at the result
    draft = _beside(target)
    try:
        _require_file(path)
        with draft.open("xb") as file:
            with suppress(OSError):
                shutil.copymode(target, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise _refusal(path, error) from None
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def replacing_together(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """Drafts to be written in the block. Once it has ended well, all take the places of `paths`.

    Every old file is moved aside before the first new one comes. So not even a process that is
    killed leaves some of each, and any other interruption brings the old ones back.
    """
    targets = [Path(os.path.realpath(path)) for path in paths]
    drafts = [_beside(target) for target in targets]
    olds = {target: _beside(target) for target in targets if target.exists()}
    try:
        yield drafts
        try:
            for target, old in olds.items():
                with suppress(OSError):
                    shutil.copymode(target, drafts[targets.index(target)])
                os.replace(target, old)
            for draft, target in zip(drafts, targets, strict=True):
                os.replace(draft, target)
        except BaseException:
            for draft, target in zip(drafts, targets, strict=True):
                if not draft.exists():
                    target.unlink(missing_ok=True)
            for target, old in olds.items():
                if old.exists():
                    os.replace(old, target)
            raise
        for old in olds.values():
            old.unlink()
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
