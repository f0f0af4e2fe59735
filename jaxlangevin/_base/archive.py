"""Saved files: a zip of one JSON document and the arrays that it names. See docs/saving.md.

Each thing that is saved has `_to_node` and `_from_node`. The keys in them are the file format. They
are spelled out, never taken from a class, so that the code can be renamed while files stay valid.
"""

import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._version import __version__
from .errors import InputError, plain
from .files import DOCUMENT, replacing

FORMAT_VERSION = 13
MOST_BYTES = 2**30
FAULTS = (AttributeError, LookupError, TypeError, ValueError)
"""What `_from_node` raises for a node that is not sound."""

Node = dict[str, Any]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be the name of a file; got {type(path).__name__}")
    return Path(os.path.expanduser(path))


def _encoded(value: Any, place: str, arrays: dict[str, np.ndarray]) -> Any:
    """`value` for strict JSON. Its arrays go to `arrays`, named for their place."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, Mapping):
        return {key: _encoded(item, f"{place}{key}.", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        items = [_encoded(item, f"{place}{k}.", arrays) for k, item in enumerate(value)]
        return {"$tuple": items} if isinstance(value, tuple) else items
    array = np.asarray(value)
    arrays[f"{place}npy"] = array.astype(float) if array.dtype.hasobject else array
    return {"$array": f"{place}npy"}


def _write_document(document: dict[str, Any], path: Path) -> None:
    arrays: dict[str, np.ndarray] = {}
    encoded = _encoded({"format_version": FORMAT_VERSION} | document, "", arrays)
    members = {DOCUMENT: json.dumps(encoded, indent=1, allow_nan=False).encode()}
    for name, array in arrays.items():
        np.save(buffer := io.BytesIO(), array, allow_pickle=False)
        members[name] = buffer.getvalue()
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            # A bare ZipInfo has a fixed date, so equal results give equal files.
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def save_as(
    key: str,
    write: Callable[[], Node],
    reopen: Callable[[Node], Any],
    path: Any,
    version: str | None = None,
) -> None:
    """Save what `write` gives to exactly `path`: whole, and only if `reopen` accepts it."""
    target = as_path(path)
    try:
        reopen(node := write())
    except FAULTS as error:
        raise InputError(f"this cannot be saved, as it would not open again: {error}") from error
    _write_document({"package_version": version or __version__, key: node}, target)


def _require_version(document: dict[str, Any], path: Path) -> None:
    version = document["format_version"]
    if type(version) is not int or version < 1:
        raise ValueError(f"the format version is {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, from jaxlangevin "
            f"{plain(document.get('package_version', 'of a later date'))}, and this release reads "
            f"up to version {FORMAT_VERSION}; upgrade jaxlangevin"
        )


def _foreign(path: Path) -> InputError:
    return InputError(
        f"{path} is not a fit or moments saved by jaxlangevin; "
        "a file of data is opened with jaxlangevin.read, or `jaxlangevin fit`"
    )


def damaged(path: Path, error: Exception) -> InputError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else error
    return InputError(f"{path} is damaged or cut short ({plain(cause, 200)})")


def _unpacked(archive: zipfile.ZipFile, path: Path) -> dict[str, Any]:
    def decoded(node: dict[str, Any]) -> Any:
        if "$array" in node:
            return np.load(io.BytesIO(archive.read(node["$array"])), allow_pickle=False)
        if "$tuple" in node:
            return tuple(node["$tuple"])
        return float(node["$float"]) if "$float" in node else node

    if DOCUMENT not in archive.namelist():
        raise _foreign(path)
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise ValueError("it claims to hold more than 1 GB")
    text = archive.read(DOCUMENT)
    _require_version(json.loads(text), path)  # first, as a later version may encode otherwise
    return json.loads(text, object_hook=decoded)


def read_document(path: Path) -> dict[str, Any]:
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a file; `fit --out DIR` saves the fit as DIR/fit.npz")
    try:
        with path.open("rb") as file:
            if not b"PK".startswith(file.read(2)):
                raise _foreign(path)
            with zipfile.ZipFile(file) as archive:
                return _unpacked(archive, path)
    except InputError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        raise InputError(f"{path}: {str(error.strerror).lower()}") from None
    except zipfile.BadZipFile:
        raise InputError(f"{path} is damaged or cut short") from None
    # zlib, JSON and NumPy each have errors of their own for broken content.
    except Exception as error:
        raise damaged(path, error) from error


def typed_at(node: Node, key: str, kind: Any) -> Any:
    if not isinstance(node[key], kind):
        raise TypeError(f"{key} is of type {type(node[key]).__name__}")
    return node[key]


def number_at(node: Node, key: str) -> float:
    return float(array_at(node, key))


def array_at(node: Node, key: str, *shape: int | None) -> np.ndarray:
    """The numbers under `key`, which must have this shape; None allows any length."""
    value = np.asarray(node[key])
    if value.dtype.kind not in "fiu":
        raise TypeError(f"{key} does not hold numbers")
    fits = (wanted in (None, length) for wanted, length in zip(shape, value.shape, strict=False))
    if value.ndim != len(shape) or not all(fits):
        raise ValueError(f"{key} has the shape {value.shape}")
    return value.astype(np.int64 if value.dtype.kind != "f" else np.float64)


def finite_at(node: Node, key: str, *shape: int | None) -> np.ndarray:
    if not np.isfinite(value := array_at(node, key, *shape)).all():
        raise ValueError(f"{key} is not finite")
    return value


def sizes_at(node: Node, key: str, *shape: int | None) -> np.ndarray:
    """Finite numbers from 0 up."""
    if ((value := finite_at(node, key, *shape)) < 0).any():
        raise ValueError(f"{key} = {value.min():g} is impossible")
    return value


def size_at(node: Node, key: str) -> float:
    return float(sizes_at(node, key))


def rising_at(node: Node, key: str) -> np.ndarray:
    """Two places on the x axis or more, in order."""
    edges = array_at(node, key, None)
    if len(edges) < 2 or not np.isfinite(edges).all() or not (np.diff(edges) > 0).all():
        raise ValueError(f"the {key} do not rise")
    return edges
