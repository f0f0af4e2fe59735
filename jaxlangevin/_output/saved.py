"""`save` and `load`. The format is described in docs/saving.md."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._result.fit import Fit
from .._version import __version__
from .archive import damaged, read_document, write_document
from .schema import read_part, write_part
from .schema_fit import read_fit, write_fit
from .schema_moments import MOMENTS

_FAULTS = (AttributeError, LookupError, TypeError, ValueError)


def _path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(path).__name__}")
    return Path(os.path.expanduser(path))


def _restored(document: dict[str, Any]) -> Any:
    if "fit" not in document:
        return read_part(MOMENTS, document["moments"])
    fit, version = read_fit(document["fit"]), document["package_version"]
    if version == __version__:
        return fit
    return replace(fit, details={**fit.details, "package_version": version})


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a fit or moments to exactly `path`, whole or not at all."""
    target, document = _path(path), dict[str, Any](package_version=__version__)
    try:
        if isinstance(obj, Fit):
            document["fit"] = write_fit(obj)
            # A fit saved again still names the release that computed it.
            document["package_version"] = obj.details.get("package_version", __version__)
            document["fit"]["details"].pop("package_version", None)
        else:
            document["moments"] = write_part(MOMENTS, obj)
        _restored(document)
    except _FAULTS as error:
        raise InputError(f"this cannot be saved, as it would not open again: {error}") from error
    write_document(document, target)


def load(path: str | os.PathLike[str]) -> Any:
    """The fit or the moments that `.save(path)` wrote, in this release or an earlier one.

    Nothing in the file is run as code. Raises `InputError` if it is damaged, of another program,
    or of a later format.
    """
    source = _path(path)
    document = read_document(source)
    try:
        return _restored(document)
    except _FAULTS as error:
        raise damaged(source, error) from error
