"""Cells become numbers. A cell that is neither a number nor marked as missing is refused."""

import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .._base.errors import InputError, option, quoted
from .._series.containers import require_real
from .options import Options

Place = Callable[[int], str]

MISSING = {"", "nan", "-nan", "na", "n/a", "n.a.", "<na>", "nat", "null", "none", "missing"}
MISSING |= {"-", "--", "---", "–", "—", "?", "."}
# A spreadsheet's errors, in its commonest languages.
_ERRORS = "ref value num div/0 null spill calc bezug wert zahl valeur nombre valor valore rif"
ERROR_CELLS = {f"#{mark}{word}!" for word in _ERRORS.split() for mark in ("", "¡")}
ERROR_CELLS |= {"#n/a", "#nv", "#n/d", "#n/b", "#name?", "#nom?", "#nome?", "#¿nombre?"}
MISSING |= ERROR_CELLS | {f"err:{code}" for code in range(501, 540)}

NUMBER = re.compile(
    r"[-+−]?((\d+([.,'’\u00a0\u202f ]\d{3})*([.,]\d*)?|[.,]\d+)((e[-+−]?|d[-+])\d+)?|inf(inity)?)",
    re.I,
)
# Full-width digits and signs, and the typographic minus.
_ASCII = {0xFEE0 + code: code for code in range(0x21, 0x7F)} | {ord("−"): ord("-")}
_TYPED = (float, int, Decimal)
MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
CLOCK = r"\d{1,4}:\d\d(?::\d\d)?(?:[.,]\d+)?"
_DATE = (
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}|\d{{4}}-\d\d|\d{{8}}(?:T\d{{4,6}}(?:\.\d+)?|(?= \d+:))"
    r"|\d\d? \d\d? \d{4}|\d{4} \d\d? \d\d?"
    rf"|\d{{1,4}}[-/. ]*{MONTH}[-/., ]*\d{{1,4}}|{MONTH}\.? \d{{1,2}},? \d{{4}}"
)
_AFTER = r"(?: ?[ap]m)?(?: ?[a-z]{1,4})?(?: ?[-+]\d\d:?(?:\d\d)?)?"
DATED = re.compile(rf"(?:[a-z]{{3,9}},? )?(?:{_DATE})(?:(?:[T_]|,? +){CLOCK})?{_AFTER}", re.I)
UNDATED = re.compile(rf"(?:\d+ days?,? )?{CLOCK}{_AFTER}", re.I)


def kind_of(cell: str) -> str:
    """One of "missing", "number", "date", "clock" and "text"."""
    # "Na" heads a column of sodium.
    if cell.lower() in MISSING and cell != "Na":
        return "missing"
    if len(cell) > 64:
        return "text"
    if NUMBER.fullmatch(cell if cell.isascii() else cell.translate(_ASCII)):
        return "number"
    if DATED.fullmatch(cell):
        return "date"
    return "clock" if UNDATED.fullmatch(cell) else "text"


def column_kind(cells: pd.Series) -> str:
    """The kind of most of the first cells that are not missing."""
    present = cells.dropna()
    if present.empty:
        return "missing"
    if cells.dtype.kind in "fiuMm":
        return {"M": "date", "m": "clock"}.get(cells.dtype.kind, "number")
    kinds = [kind_of(str(cell).strip()) for cell in present.iloc[:200]]
    kinds = [kind for kind in kinds if kind != "missing"]
    return max(dict.fromkeys(kinds), key=kinds.count, default="missing")


def as_text(cells: pd.Series) -> pd.Series:
    """Trimmed text, with "" for a missing cell."""
    text = cells.astype(object).where(cells.notna(), "").astype(str).str.strip()
    return text.mask(text.str.lower().isin(MISSING), "")


def as_label(cell: Any) -> str:
    """An id or a flag as text, the same whether it was parsed as 2, 2.0 or "2"."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    return re.sub(r"^(-?\d+)\.0$", r"\1", unicodedata.normalize("NFC", text.strip()))


def as_numbers(cells: pd.Series, decimal: str, options: Options, place: Place) -> np.ndarray:
    """Float64, with NaN where a cell is empty or holds one of the codes in `options.missing`."""
    codes = [str(code).strip().lower() for code in options.missing]
    if cells.dtype.kind == "O":
        objects = cells.to_numpy(dtype=object)
        typed = np.fromiter((type(cell) in _TYPED for cell in objects), bool, len(objects))
        text = as_text(cells.astype(object).mask(typed))
        numbers = _parse(text.mask(text.str.lower().isin(codes), ""), decimal, options, place)
        numbers[typed] = objects[typed].astype(np.float64)
    else:
        require_real(cells.dtype, place(0))
        numbers = cells.to_numpy(dtype=np.float64, na_value=np.nan, copy=True)
    for code in filter(NUMBER.fullmatch, codes):
        value = float(pd.to_numeric(code.replace(",", "."), errors="coerce"))
        # A file of float32 holds only a neighbour of a code such as -999.9, and notes quote
        # codes to seven digits.
        slack = 0.0 if value.is_integer() and abs(value) < 1e15 else 2e-7
        numbers[np.isclose(numbers, value, rtol=slack, atol=0)] = np.nan
    return numbers


def exact_numbers(cells: pd.Series, decimal: str, place: Place) -> np.ndarray:
    """As `as_numbers`, but integers stay such, as a float holds only 15 digits."""
    if cells.dtype.kind in "iu" and not cells.hasnans:
        return cells.to_numpy(np.int64)
    return as_numbers(cells, decimal, Options(), place)


def _parse(text: pd.Series, decimal: str, options: Options, place: Place) -> np.ndarray:
    other = "," if decimal == "." else "."
    clean = text.str.translate(_ASCII).str.replace(r"(?<=[\d.])[dD](?=[-+]\d)", "e", regex=True)
    spaces = "[ '’\u00a0\u202f]"
    spaced = clean.str.fullmatch(rf"[-+]?\d{{1,3}}({spaces}\d{{3}})+([.,]\d*)?")
    clean = clean.mask(spaced, clean.str.replace(spaces, "", regex=True))
    marked = clean.str.contains(other, regex=False) & clean.str.fullmatch(r"[-+\d.,eE]+")
    if marked.any():
        grouped = clean.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{decimal}]\d*)?")
        has_decimal = clean.str.contains(decimal, regex=False)
        # Thousands are certain only beside a decimal mark, or where the caller has said so.
        if grouped[marked].all() and (options.decimal or (has_decimal & grouped).any()):
            clean = clean.str.replace(other, "")
        elif not has_decimal.any() and not grouped[marked].all() and not options.decimal:
            clean = clean.str.replace(other, decimal)
        else:
            at = int(np.argmax(marked if grouped[marked].all() else marked & ~grouped))
            raise InputError(
                f'{place(at)}: {quoted(text.iloc[at])} has "{other}", but the decimal mark was '
                f'taken to be "{decimal}"; settle which it is with {option("decimal", other)} '
                f"or {option('decimal', decimal)}"
            )
    clean = clean.str.replace(",", ".")
    present = (clean != "").to_numpy()
    bad = present & pd.to_numeric(clean, errors="coerce").isna().to_numpy()
    if bad.any():
        at = int(bad.argmax())
        cure = "write it as a plain one, such as -1.5, or " * bool(re.search(r"\d", text.iloc[at]))
        raise InputError(
            f"{place(at)}: {quoted(text.iloc[at])} is not a number; {cure}if it marks a missing "
            f"value, declare it with {option('missing')}"
        )
    numbers = np.full(len(clean), np.nan)
    # Python's conversion is exact to the last bit, and that of to_numeric need not be.
    numbers[present] = clean.to_numpy(dtype=object)[present].astype(np.float64)
    return numbers
