"""The search on the spectra: every form of the noise, at every rate of the drift.

One direction is ill determined in this model: the drift's mean rate, against the noise's time
scales. Mirror images, and faster drifts under slower noises, all lie along it. So the starts lie
on a grid in that direction. With the noise held the cost is convex in the curves, and with the
curves held a regression gives the noise, so no start is a guess.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._base.trees import stack, unstack
from .._likelihoods.spectral_likelihood import SpectralLikelihood
from .._model.basis import FIRST
from .._model.mixture import TURNS
from .._model.noise import Noise, White
from .._model.params import Params
from .._model.sensor import FLAT, Sensor
from .._model.splines import Splines
from .._moments.spectra import EDGES
from .._solve.scoring import HOPE
from .._tuning import (
    CONTENDING,
    FILTER_ORDERS,
    GRID_RATES,
    HOPEFUL,
    MOST_STARTS,
    PARAMETER_PENALTY,
    SAME_BASIN,
)
from .choices import Choices
from .regression import Form, Regression
from .select import Selection, common_weights, select
from .starts import one_part_starts, starting_steps


class Start(NamedTuple):
    """`foreseen` is the penalised cost at which it may end, in log-likelihood."""

    foreseen: float
    form: Form
    splines: Splines


def regression_at(spectra: SpectralLikelihood, splines: Splines, choices: Choices) -> Regression:
    known = choices.noise if isinstance(choices.noise, float) else 0.0
    return Regression(spectra.spectrum(splines), choices, known / spectra.quadrature.basis.span)


def _straight_curves(spectra: SpectralLikelihood, choices: Choices) -> list[Splines]:
    """At each rate; with inertia at each pair of rates, and ringing at each peak."""
    nodes = spectra.quadrature
    slowest = 1 / starting_steps(nodes)[-1]
    fastest = 1.8 / spectra.pace  # at 2 the trapezoid rule breaks
    straight = nodes.starts.straight(np.geomspace(slowest, fastest, GRID_RATES))
    if nodes.basis.order == FIRST:
        return straight
    peaks = regression_at(spectra, straight[len(straight) // 2], choices).peaks()
    omegas = [*peaks, nodes.taylor_squared() ** -0.5]
    return straight + [
        curves for omega in omegas for curves in nodes.starts.ringing(omega, Sensor(0.0))
    ]


def _rows(spectra: SpectralLikelihood, choices: Choices) -> dict[float, Params]:
    """The curves that are best near each rate, under a noise of many parts; by their cost."""
    curves, nodes = _straight_curves(spectra, choices), spectra.quadrature
    weights = common_weights(spectra, choices)
    for tolerance in spectra.tolerances.held, spectra.tolerances.search / spectra.count:
        # With inertia, an oscillator in the noise would keep the equation from ringing.
        forms = (
            regression_at(spectra, s, choices).richest(nodes.basis.order == FIRST) for s in curves
        )
        starts = stack(
            spectra.adopted(f.with_curves(s)) for f, s in zip(forms, curves, strict=True)
        )
        ends = spectra.minimise(
            starts, np.tile(weights, (len(curves), 1)), starts.of_curves(), tolerance
        )
        rows: dict[float, Params] = {}
        places: list[np.ndarray] = []
        for end in sorted(
            (e for e in unstack(ends) if np.isfinite(e.value)), key=lambda e: e.value
        ):
            splines = end.parameters.splines
            place = np.log([nodes.recovery(splines), nodes.turning(splines) or 1])
            if all(np.abs(place - other).max() > SAME_BASIN for other in places):
                places.append(place)
                rows[float(end.value) * spectra.count] = end.parameters
        seen = {cost: row for cost, row in rows.items() if spectra.sees(row)}
        rows = seen or rows
        if not (curves := [row.splines for row in rows.values()]):
            break
    return rows


def _starts(forms: Iterable[Form], of_curves: float, splines: Splines) -> list[Start]:
    """A form's time scales are still rough, so a descent regains most of its excess."""
    return [
        Start(
            of_curves + f.cost - f.excess * (1 - 1 / HOPE) + PARAMETER_PENALTY * f.size, f, splines
        )
        for f in forms
    ]


def grid_starts(
    spectra: SpectralLikelihood, choices: Choices, rows: dict[float, Params]
) -> list[Params]:
    """At each rate the plainest forms; and of the others, those that are hopeful or simpler.

    A descent gains most for a form with few parts, since no others have made up for its errors.
    """
    margin, chosen, larger = HOPEFUL * spectra.dispersion, list[Start](), list[Start]()
    for cost, row in rows.items():
        regression = regression_at(spectra, row.splines, choices)
        of_curves = cost - regression.spectrum.cost(spectra.modelled(row))
        plainest = _starts(regression.plainest(), of_curves, row.splines)
        chosen += plainest
        if cost == min(rows):  # the sensor's filter does not depend on the drift
            filters = regression.filters()
        if cost < min(rows) + CONTENDING * spectra.dispersion + spectra.slack:
            forms = (form for filter in filters for form in regression.larger(filter))
            starts = _starts(forms, of_curves, row.splines)
            best = min(plainest + starts, key=lambda start: start.foreseen)
            larger += [start for start in starts if start.foreseen < best.foreseen + margin]
            if cost == min(rows):
                simpler = [start for start in starts if start.form.size < best.form.size]
                chosen += sorted(simpler, key=lambda start: start.foreseen)[: MOST_STARTS // 2]
    least = min((start.foreseen for start in chosen + larger), default=0)
    larger = [start for start in larger if start.foreseen < least + 2 * margin + spectra.slack]
    chosen += sorted(larger, key=lambda start: start.foreseen)[:MOST_STARTS]
    distinct = {id(start): start for start in chosen}
    return [form.with_curves(splines) for _, form, splines in distinct.values()]


def has_credible_peaks(params: Params, highest: float) -> bool:
    """Whether each oscillator can be believed to be one, below this `highest` frequency.

    One that hardly turns is an OU part. Among a filter's frequencies, a broad peak is a filter;
    and beside a filter of many terms any peak is one, since the two would grow to cancel. Two
    peaks that overlap in the bands are one, whose shape the bands have blurred.
    """
    peaks = [term for term in params.noise.terms() if term.kind == "oscillator"]
    for pair in combinations(peaks, 2):
        low, high = sorted(2 * np.pi / term.period for term in pair)
        band = np.interp(low, EDGES[1:], np.diff(EDGES))
        if high - low < band + sum(1 / term.theta for term in pair):
            return False
    terms = params.sensor.filter
    is_filtered = terms is not None and np.count_nonzero(terms) > FILTER_ORDERS[0]
    return not any(
        (period < 2 * np.pi / highest / FLAT and (is_filtered or theta < period))
        or 2 * np.pi * theta < TURNS[0] * period
        for theta, period, _ in peaks
    )


def search(spectra: SpectralLikelihood, choices: Choices) -> Selection:
    """All starts run as one batch."""
    if isinstance(choices.hidden, Noise) and not isinstance(choices.hidden, White):
        return select(spectra, one_part_starts(spectra, choices), choices)

    def admits(params: Params) -> bool:
        return choices.hidden is not None or has_credible_peaks(params, spectra.sensor_spec.highest)

    with np.errstate(all="ignore"):
        starts = grid_starts(spectra, choices, _rows(spectra, choices))
    return select(spectra, starts, choices, admits, are_near=True)
