"""Compiled programs, kept between runs in the user's private cache folder."""

import os
import stat
from contextlib import suppress
from pathlib import Path

import platformdirs

SWITCH = "JAXLANGEVIN_NO_CACHE"
MOST_BYTES = 256 * 2**20


def private_folder() -> Path | None:
    """The folder, or None if it cannot be made or is not safe: what lies there is run."""
    try:
        parent = platformdirs.user_cache_path("jaxlangevin", appauthor=False)
        if not parent.is_absolute():  # no home folder is known
            return None
        for folder in (parent, parent / "compiled"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
            shared = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
            if hasattr(os, "geteuid") and (shared or status.st_uid != os.geteuid()):
                return None
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def trim(folder: Path, most: int) -> None:
    """Keep the newest entries, up to `most` bytes."""
    with suppress(OSError):  # another run may be trimming too
        entries = [(entry.stat(), entry) for entry in folder.glob("*-cache")]
        for status, entry in sorted(entries, key=lambda pair: -pair[0].st_mtime):
            most -= status.st_size
            if most < 0:
                entry.unlink()


def keep_compiled(no_cache: bool) -> None:
    """Turn the cache on, unless the user has turned it off or set up JAX's own."""
    if no_cache or os.environ.get(SWITCH, "") not in ("", "0"):
        return
    if os.environ.get("JAX_COMPILATION_CACHE_DIR") or not (folder := private_folder()):
        return
    from .._base.programs import Program

    trim(folder, MOST_BYTES)
    Program.folder = folder
