"""A fit of two variables in words: the rows of its summary."""

from typing import TYPE_CHECKING

import numpy as np

from .._analysis.bursts import shocks_in_words
from .._analysis.components import HiddenPart, in_words, unresolved_in
from .._analysis.formula_checks import p_words
from .._base.errors import plain
from .._base.trees import unstack
from .._base.units import duration, per
from .._implied.flow import FixedPoint
from .rows import data_rows, formula_rows

if TYPE_CHECKING:
    from .joint_fit import JointFit

MOST_POINTS = 8


def _ranged(value: float, ends: tuple | None) -> str:
    limits = f" ({ends[0]:.3g} to {ends[1]:.3g})" if ends else ""
    return f"{value:.3g}{limits}"


def place_words(joint: "JointFit", k: int, x: float) -> str:
    """To about a thousandth of the variable's range."""
    low, high = joint.bounds[joint.names[k]]
    return f"{round(x, 3 - int(np.floor(np.log10(high - low)))) + 0.0:.15g}"


def _point(joint: "JointFit", point: FixedPoint) -> str:
    places, roots = point.x_interval, point.eigenvalues_interval
    each = [
        f"{plain(name)} = {place_words(joint, k, point.x[k])}" for k, name in enumerate(joint.names)
    ]
    for k in (0, 1) if places else ():
        each[k] += " ({} to {})".format(*(place_words(joint, k, end[k]) for end in places or ()))
    said = ", ".join(each)
    real, imaginary = (
        [
            _ranged(part(point.eigenvalues[k]), roots and (part(roots[0][k]), part(roots[1][k])))
            for k in (0, 1)
        ]
        for part in (np.real, np.imag)
    )
    values = f"{real[1]} ± i {imaginary[1]}" if point.eigenvalues.imag.any() else " and ".join(real)
    caveats = [] if point.is_sure or point.certainty is None else [f"{point.certainty:.0%} certain"]
    caveats += [] if point.has_data else ["the record only goes round it"]
    said = f"{point.kind} at {said}; eigenvalues {values}{per(joint._source.time_unit)}"
    return "; ".join([said, *caveats])


def _flow(joint: "JointFit") -> list[tuple[str, str]]:
    points, names = joint.fixed_points, [*map(plain, joint.names)]
    listed = sorted(points, key=lambda point: not point.is_sure)[:MOST_POINTS]
    rows = [("fixed point", _point(joint, point)) for point in listed]
    if len(points) > len(listed):
        rows.append(("fixed points", f"{len(points) - len(listed)} more"))
    rows = rows or [("fixed points", "none among the data")]
    if not joint._errors.has_errors:
        return rows
    rate, _, ends, circulates = joint.circulation
    way = "goes round from {} towards {}".format(*names[:: 1 if rate > 0 else -1])
    said = f"{_ranged(rate, ends)} radians{per(joint._source.time_unit) or ' a unit of time'}"
    rows.append(("circulation", f"{said}: the flow {way if circulates else 'shows no net turn'}"))
    for (name, other), coupling in zip((names, names[::-1]), joint.coupling.values(), strict=True):
        how = f"depends on {other}, by {coupling.share:.0%} of itself"
        how = how if coupling.is_coupled else f"shows no dependence on {other}"
        rows.append(("coupling", f"the drift of {name} {how} ({p_words(coupling.p_value)})"))
    return rows


def _part(joint: "JointFit", part: HiddenPart) -> str:
    source, record = joint._source, joint.samples * joint.dt
    caveat = unresolved_in(part, joint.dt, record / (source.tracks or 1), record)
    words = in_words(part, source.time_unit, caveat.unresolved if caveat else ())
    return words.partition(", 100.0%")[0] if part.theta else words


def _noise(joint: "JointFit") -> list[tuple[str, str]]:
    x, rows = joint._fullest, []
    value, ends = joint.intensity(x), joint._errors.has_errors and joint.intensity_band(x)
    labels = (*map(plain, joint.names), "shared")
    said = ", ".join(
        f"{label} {_ranged(value[at], (ends[0][at], ends[1][at]) if ends else None)}"
        for label, at in zip(labels, ((0, 0), (1, 1), (0, 1)), strict=True)
    )
    where = ", ".join(place_words(joint, k, x[k]) for k in (0, 1))
    correlation = value[0, 1] / np.sqrt(value[0, 0] * value[1, 1])
    rows.append(("intensity", f"{said} at ({where}); a correlation of {correlation:z.2f}"))
    for name, parts in joint.hidden.items():
        for part in parts:
            words = "white" if len(parts) == 1 and not part.theta else _part(joint, part)
            rows.append(("hidden part", f"of {plain(name)}, {words}"))
    noise = joint._errors.params.noise
    if joint.driver:
        shares = noise.driver.gains**2 / noise.intensity().diagonal()
        way = "the same way" if noise.driver.gains.prod() > 0 else "opposite ways"
        said = "it pushes them in {}, with {:.0%} and {:.0%} of the intensity".format(way, *shares)
        rows.append(("hidden part", f"of both, {_part(joint, joint.driver)}; {said}"))
    for name, shocks in zip(
        joint.names, unstack(joint._shocks) if joint._shocks else (), strict=False
    ):
        words = shocks_in_words(shocks, joint.dt, joint._source.time_unit)
        rows.append(("shocks", f"of {plain(name)}, {words}"))
    if noise.is_mixed:
        rows.append(("mixing", "each variable also feels the other's hidden noise"))
    return rows


def joint_rows(joint: "JointFit") -> list[tuple[str, str]]:
    """The summary's labels and values, without the findings."""
    source, rows = joint._source, formula_rows(joint._hypothesis)
    rows += [*_flow(joint), *_noise(joint), *data_rows(source, joint.dt, joint._is_uneven)]
    sense = "Itô" if joint._is_ito else "Stratonovich"
    rows.append(("method", f"likelihood of two variables; the drift is {sense}'s"))
    if exposure := joint.options.get("exposure"):
        rows.append(("sensor", f"exposure {duration(exposure, source.time_unit)}"))
    if joint.delay:
        early, late = map(plain, joint.names[:: 1 if joint.delay > 0 else -1])
        delay = duration(abs(joint.delay), source.time_unit)
        rows.append(("delay", f"{late} is read {delay} after {early}; the fit allows for that"))
    sizes = ", ".join(f"{plain(name)} {sd:.3g}" for name, sd in joint.noise_sd.items())
    rows.append(("noise sd", sizes if any(joint.noise_sd.values()) else "0 (none fitted)"))
    ranges = (
        f"{plain(name)} {low:.6g} to {high:.6g}" for name, (low, high) in joint.bounds.items()
    )
    return [*rows, ("range", ", ".join(ranges))]
