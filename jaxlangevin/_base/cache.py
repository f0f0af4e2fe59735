"""The user's private folder, in which compiled programs are kept between runs."""

import os
import stat
from contextlib import suppress
from pathlib import Path

import platformdirs

SWITCH = "JAXLANGEVIN_NO_CACHE"
MOST_BYTES = 256 * 2**20


def _is_group_of_one(group: int) -> bool:
    """Whether it is the user's private group, which many systems give to each user's files."""
    import grp
    import pwd

    try:
        user, found = pwd.getpwuid(os.geteuid()), grp.getgrgid(group)
    except KeyError:
        return False
    is_named_alike = (found.gr_gid, found.gr_name) == (user.pw_gid, user.pw_name)
    return is_named_alike and set(found.gr_mem) <= {user.pw_name}


def _protects_entries(status: os.stat_result) -> bool:
    """Whether no other user can rename an entry of this folder, and put another in its place."""
    if status.st_uid not in (0, os.geteuid()):
        return False
    if status.st_mode & stat.S_ISVTX:  # as in /tmp, only an entry's owner may rename it
        return True
    if status.st_mode & stat.S_IWGRP and not _is_group_of_one(status.st_gid):
        return False
    return not status.st_mode & stat.S_IWOTH


def _is_private(status: os.stat_result) -> bool:
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def private_folder() -> Path | None:
    """The folder, or None if it cannot be made or is not safe: what lies there is run.

    Its path has no link in it, since one could be pointed elsewhere after the check.
    """
    try:
        parent = platformdirs.user_cache_path("jaxlangevin", appauthor=False)
        if not parent.is_absolute():  # no home folder is known
            return None
        for folder in (parent, parent / "compiled"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder = folder.resolve(strict=True)
        if hasattr(os, "geteuid"):
            statuses = [path.lstat() for path in (folder, *folder.parents)]
            if not all(map(_is_private, statuses[:2])) or not all(map(_protects_entries, statuses)):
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


def turn_off() -> None:
    """For this process, and for any that it starts."""
    os.environ[SWITCH] = "1"


def is_off() -> bool:
    return os.environ.get(SWITCH, "") not in ("", "0")
