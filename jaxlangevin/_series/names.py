"""What the name of a column says about its role."""

import re
import unicodedata

from .._base.units import unit_named

_TIME = {"time", "times", "timestamp", "datetime", "date", "zeit", "datum", "zeitstempel"}
_TIME |= {"temps", "tiempo", "tempo", "tijd", "fecha", "uhrzeit", "epoch", "elapsed", "utc"}
_TIME |= {"timestamps", "timer"}
_LAYOUT = re.compile(r"(?!(.)\1*$)(?:yy|mm|ddd?+|hh|ss| )+")
_SPAN = {"t", "s", "sec", "secs", "second", "seconds", "ms", "millis", "us", "ns", "minutes"}
_SPAN |= {"hour", "hours", "day", "days", "year", "years", "yr", "jd", "mjd", "doy", "ts"}
_BEFORE_PRESENT = {"bp", "b2k", "ago", "ka", "kyrbp", "kabp", "yrbp", "calbp", "bce", "before"}
_UNDIRECTED = {"age", "alter", "depth", "kyr", "myr"}
_COUNTERS = {"", "index", "idx", "i", "n", "no", "nr", "row", "record", "sample", "step", "frame"}
_COUNTERS |= {"#", "id", "unnamed 0", "index level 0", "sample number", "frame number"}
_FRAME = re.compile(r"(frame|slice)s? ?(no|nr|n|num|number|id|idx|index)?")
_TRACKED = "track|traj|trajectory|particle"
_SUBJECTS = f"{_TRACKED}|trial|run|cell|subject|station|individual|animal|participant"
_BEARERS = "tag|deployment|bird|fish|buoy|drifter|float|vehicle|trip|collar|transmitter|organism"
_BEARERS += "|mouse|rat|fly|worm|bead|object|site|sensor|device|logger|platform"
_TRACK = re.compile(
    rf"id|{_SUBJECTS}|({_SUBJECTS}|{_BEARERS}) ?(local )?(id|identifier|no|number|name)"
)
_FLAG = re.compile(r"qualifiers?|quality|flags?|qc|qa|cd|status")
_UNIT = re.compile(r"\s*[(\[].*[)\]]\s*$")

_KEYS, _SYMBOLS = "abcdefghiklmnopqrstuwxyz", "αβχδεφγηικλμνοπθρστυωξψζ"
GREEK = str.maketrans(_KEYS + _KEYS.upper(), _SYMBOLS + _SYMBOLS.upper())
"""What the keys give in the font Symbol. A column may be asked for by those keys."""
LATIN = {letter: key for key, letter in GREEK.items()}

PARTS = {
    "year": {"year", "yyyy", "yy", "yr", "jahr"},
    "month": {"month", "mm", "mo", "mon", "monat"},
    "day": {"day", "dd", "dy", "tag"},
    "yearday": {"doy", "day of year", "dayofyear", "jday", "yday", "julian day", "ddd"},
    "hour": {"hour", "hours", "hh", "hr", "stunde", "hhmm", "hhmmss", "hour minute", "hr mn"},
    "minute": {"minute", "mm", "mn", "min", "mi"},
    "second": {"second", "ss", "sec", "seconds", "sekunde"},
    "millisecond": {"millisecond", "milliseconds", "ms", "msec"},
}


def folded(name: str) -> str:
    """A name without its letter case, its kind of spaces and its way of encoding accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def without_unit(name: str) -> str:
    return _UNIT.sub("", name)


def words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W_]+", folded(spaced))


def stem(name: str) -> str:
    return " ".join(words(without_unit(name)))


def surely_time(name: str) -> bool:
    """Whether the name means time whatever the column holds. "T" may be a temperature."""
    found = words(without_unit(name))
    if without_unit(name).strip() == "t" or _LAYOUT.fullmatch(" ".join(found)):
        return True
    return bool(_TIME.intersection(found)) and (_TIME | _SPAN | {"stamp"}).issuperset(found)


def maybe_time(name: str) -> bool:
    """Whether the name means time if the column runs one way."""
    found = words(without_unit(name))
    if (_TIME | _UNDIRECTED).intersection(found) or _SPAN.intersection(found[:1]):
        return True
    return any(map(_LAYOUT.fullmatch, [*found, " ".join(found)])) or counts_back(name)


def says_date(name: str) -> bool:
    return not {"date", "datum", "fecha"}.isdisjoint(words(name))


def two_fields(name: str, unit: str | None = None) -> str | None:
    """The layout that a name or its unit gives to times such as 12:45, if any."""
    spelled = " ".join(words(name))
    if re.search(r"\b(hh?|hrs?|hours?) ?(mm?|min|minutes?)\b|\b(uhrzeit|utc|of day)\b", spelled):
        return "%H:%M"
    if re.search(r"\b(mm?|mins?|minutes?) ?(ss?|sec|secs|seconds?)\b", spelled):
        return "%M:%S"
    return {"h": "%H:%M", "s": "%M:%S"}.get(unit or unit_of(name) or "")


def counts_back(name: str) -> bool:
    """Whether the name says that a larger number is an earlier time."""
    return bool(_BEFORE_PRESENT.intersection(words(name) + words(name.lower())))


def undirected(name: str) -> bool:
    """An ice core's age falls as time goes on, and an animal's rises."""
    return bool(_UNDIRECTED.intersection(words(name))) and not counts_back(name)


def is_counter(name: str) -> bool:
    return stem(name) in _COUNTERS or is_frame(name)


def surely_counter(name: str) -> bool:
    """Not so the names that pandas gives an index, which may hold anything."""
    return is_counter(name) and stem(name) not in ("", "index", "unnamed 0", "index level 0")


def is_frame(name: str) -> bool:
    return bool(_FRAME.fullmatch(stem(name)))


def unit_of(name: str) -> str | None:
    """The unit that the name of a time states: "Time (ps)", "t/s", "age_ka_BP" or "days"."""
    found = words(name[len(without_unit(name)) :]) or words(name)
    after = words(name.rpartition("/")[2])  # what stands before a slash is a group or a variable
    # A lone letter is rather a variable, and "100 ns" or "1/s" is no unit of ours.
    if len(name.strip()) < 2 or any(word.isdecimal() for word in found):
        return None
    units = {unit_named(word) for word in found if word in after} - {None}
    return units.pop() if len(units) == 1 else None


def is_track_id(name: str) -> bool:
    return bool(_TRACK.fullmatch(stem(name)))


def names_bearers(name: str) -> bool:
    """Whether words under this name are ids. Numbers under "fish" may be a catch."""
    return bool(re.fullmatch(_BEARERS, stem(name)))


def is_linked(name: str) -> bool:
    """Whether these are the ids of a tracking program, which leaves some spots without one."""
    return is_track_id(name) and bool(re.match(_TRACKED, stem(name)))


def qualifies(name: str, column: str) -> bool:
    """Whether `name` is that of the quality flags of `column`, as "flow_qc" is for "flow"."""
    base, other = stem(column), stem(name)
    return other.startswith(base + " ") and bool(_FLAG.fullmatch(other[len(base) + 1 :]))


def is_flag(name: str) -> bool:
    return any(_FLAG.fullmatch(word) for word in words(name) if word != "cd")
