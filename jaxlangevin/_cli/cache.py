"""Compiled programs, kept between runs in the user's private cache folder."""

import os
import stat
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import platformdirs

SWITCH = "JAXLANGEVIN_NO_CACHE"
MOST_BYTES = 256 * 2**20


def private_folder() -> Path | None:
    """The folder, or None if it cannot be made or is not safe: JAX runs what it finds there."""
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
    """Keep the newest entries, up to `most` bytes. JAX's own limit needs a further package."""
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
    import jax

    trim(folder, MOST_BYTES)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.config.update("jax_persistent_cache_min_entry_size_bytes", -1)
    _mend_quietly(folder)


def _mend_quietly(folder: Path) -> None:
    """JAX compiles anew past an entry that a killed run cut short, but never replaces it."""
    usual = warnings.showwarning

    def show(message: Warning | str, *details: Any, **named: Any) -> None:
        if "reading persistent compilation cache" in str(message):
            trim(folder, -1)
        elif "writing persistent compilation cache" not in str(message):
            usual(message, *details, **named)

    warnings.showwarning = show
