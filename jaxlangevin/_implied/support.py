"""What the record says of each stable zero of the drift, beyond the drift's own errors.

The evidence for two states is the number of passages between them, not the number of samples: one
shift of the level gives two wells as well. And at a wall the curves cannot follow the data.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._analysis.findings import Finding
from .._analysis.remedies import Remedy
from .._base.errors import counted
from .._series.views import EXCERPT
from .counting import Count, Way
from .stable import SURE, StableState, basin_of, digits_for
from .subject import Subject

TAIL = 0.02
"""A state whose basin holds a smaller share of the samples lies far out in a tail."""
WALL_RISE, WALL_REACH = 0.2, 0.05
"""Of the way from the 2% quantile to the 20%, that from 0.2% to 2%: 0.7 in a normal tail, and 0.1
where the density ends at once. And the share of the range within which a state lies at that end."""
SHORTEST_TRACK = 5.0
"""In relaxation times. A shorter track can hardly hold a whole passage."""
FEWEST_PASSAGES = int(np.ceil(-np.log2(1 - SURE)))


class Support(NamedTuple):
    """A `state`, whose certainty allows for its `passages` from and to the state at `anchor`."""

    state: StableState
    share: float  # of the samples, in its basin
    at_wall: bool
    anchor: float | None = None  # None for the state that holds most
    passages: int = 0
    lacks_passages: bool = False
    by_jumps: bool = False  # whether jumps, and not the equation, may have led there

    @property
    def is_minor(self) -> bool:
        is_slight = not self.state.is_sure or self.share < TAIL
        return self.at_wall or (is_slight and self.anchor is not None)

    @property
    def remark(self) -> str:
        if self.lacks_passages:
            return f"; on {counted(self.passages, 'passage')}"
        if self.by_jumps:
            return "; jumps may have made it"
        if self.at_wall:
            return "; at a wall"
        return f"; in a tail, with {self.share:.1%} of the samples" * (self.share < TAIL)


def _walls(subject: Subject) -> list[float]:
    """The ends of the range at which the density does not fall off."""
    levels, walls = np.array([0.002, 0.02, 0.2]), []
    for end, near, far in subject.source.quantiles([levels, 1 - levels]):
        if abs(near - end) < WALL_RISE * abs(far - near):
            walls.append(float(end))
    return [] if subject.period else walls


def _share(subject: Subject, low: float, high: float) -> float:
    edges, counts = subject.source.edges, subject.source.counts
    middles = (edges[1:] + edges[:-1]) / 2
    middles = low + (middles - low) % subject.period if subject.period else middles
    return float(counts[(middles >= low) & (middles <= high)].sum() / counts.sum())


def _foreseen(subject: Subject, way: Way, rate: float) -> float:
    """Passages both ways, by Kramers' flux through the record's own histogram."""
    source, curves, noise = subject.source, subject.equation, subject.equation._hidden
    x = subject.folded(np.linspace(way.a, way.b, 201))
    spectrum = noise.spectrum(np.asarray(rate)) if noise else 1.0
    flux = source.counts_near(x) * 20 / np.ptp(source.edges) * curves.diffusion(x) * spectrum
    if (
        subject.has_inertia
    ):  # X spreads as 2 kT/γ; but no faster than a well's own frequency lets it
        turning = source.rms_slope(curves.drift(source.edges)) ** 0.5
        flux = flux / (subject.damping * max(subject.damping, turning))
    return subject.dt / (abs(way.b - way.a) * np.mean(1 / np.maximum(flux, 1e-300)))


def _passages(subject: Subject, way: Way, rate: float, count: Callable[[Way], Count | None]) -> int:
    """Those counted; but where the samples at hand cannot show them all, those foreseen."""
    source, counts = subject.source, [count(way), count(way._replace(a=way.b, b=way.a))]
    seen = sum(found.passages for found in counts if found)
    is_cut = source.samples / (source.tracks or 1) * subject.dt * rate < SHORTEST_TRACK
    if None in counts or source.samples > EXCERPT or is_cut:
        return max(seen, int(_foreseen(subject, way, rate)))
    return seen


def _at_most(state: StableState, certainty: float) -> StableState:
    """A method without errors has no certainty, unless that is low for a cause of the record's."""
    if state.certainty is None and certainty >= SURE:
        return state
    return replace(
        state, certainty=min(certainty, 1 if state.certainty is None else state.certainty)
    )


def supported(
    subject: Subject,
    zeros: list[StableState],
    count: Callable[[Way], Count | None],
    is_forced: bool,
    has_jumps: bool,
) -> list[Support]:
    """Outwards from the state that holds most, each is held against the nearest sure one.

    Each passage halves the doubt, so FEWEST_PASSAGES make a state sure. A forcing can end the
    density as abruptly as a wall does.
    """
    reach, found = WALL_REACH * np.ptp(subject.source.quantiles([0.01, 0.99])), []
    for state in zeros:
        at_wall = not is_forced and any(abs(state.x - wall) < reach for wall in _walls(subject))
        share = _share(subject, *basin_of(subject, state.x))
        found.append(Support(_at_most(state, 0.5) if at_wall else state, share, at_wall))
    if not found:
        return []

    def nearest(x: float, to: float) -> float:
        return x - subject.period * round((x - to) / subject.period) if subject.period else x

    home = max(found, key=lambda each: (each.state.is_sure, not each.at_wall, each.share))
    done = [home]
    for each in sorted(found, key=lambda s: abs(nearest(s.state.x, home.state.x) - home.state.x))[
        1:
    ]:
        x, sure = each.state.x, [s.state for s in done if s is home or s.state.is_sure]
        anchor = min(sure, key=lambda state: abs(nearest(state.x, x) - x))
        way = Way(x, nearest(anchor.x, x), subject.period)
        if has_jumps:
            state = _at_most(each.state, 0.5)
            done.append(Support(state, each.share, each.at_wall, way.b, by_jumps=True))
            continue
        passages = _passages(subject, way, min(anchor.rate, each.state.rate), count)
        matters = not each.at_wall and (each.state.is_sure or each.share >= TAIL)
        state = _at_most(each.state, 1 - 0.5 ** min(passages, 60))
        lacks = matters and passages < FEWEST_PASSAGES
        done.append(Support(state, each.share, each.at_wall, way.b, passages, lacks))
    return sorted(done, key=lambda each: each.state.x)


def support_findings(subject: Subject, supports: list[Support]) -> list[Finding]:
    findings, digits = [], digits_for(subject, 1e-2)
    for each in (each for each in supports if each.lacks_passages):
        message = (
            f"The record holds {counted(each.passages, 'passage')} between the states at "
            f"{each.anchor:.{digits}g} and {each.state.x:.{digits}g}, and it takes "
            f"{FEWEST_PASSAGES} to tell two states from a shift of the level or a chance "
            "excursion. Do not report the second state, nor a barrier or a passage time; fit a "
            "longer record."
        )
        findings.append(Finding("few-passages", message))
    if at_wall := [each.state.x for each in supports if each.at_wall]:
        message = (
            f"The series ends at a wall near {at_wall[0]:.{digits}g}, where its density does not "
            "fall off. The curves cannot follow it there, so trust neither the states at that wall "
            "nor D1 near it. Fit the logarithm of the distance from the wall."
        )
        avoid = Remedy("Or keep the fit clear of it with {}.", "bounds")
        findings.append(Finding("wall", message, (avoid,)))
    return findings
