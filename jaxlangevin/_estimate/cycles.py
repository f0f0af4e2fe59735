"""The shape of a forcing of known period, from as many harmonics as the data call for.

The hidden noise has no mean at any phase. So what a pilot fit leaves of it, averaged by phase, is
what its cycle lacks. Were the drift stronger, the cycle would differ by the drift's own average by
phase. That is the second of a cycle's two shapes, so the fit itself weighs the two.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Array
from .._model.basis import Basis
from .._model.drive import SHAPES, Cycle, Drive, Swell
from .._model.params import Params
from .._model.steps import FirstOrder
from .._series.beside import true_times
from .._series.chunks import Chunk, Samples
from .._series.lanes import BRIDGE, with_beside
from .._series.views import in_one_array, mapped
from .._tuning import CHANCE, FEWEST_CYCLE_STEPS, HARMONIC_PENALTY, LEAST_ECHO, SWELL_HARMONICS

MOST_HARMONICS, PHASES, ROUNDS, GROUPS_OF_TURNS = 256, 2**13, 3, 16


def _harmonics(phases: Int[Array, " n"], values: Float[Array, "k n"], count: int) -> np.ndarray:
    """By least squares, which gaps at some phases do not mislead."""
    values = values - values.mean(axis=1, keepdims=True)
    waves = np.fft.fft(
        [np.bincount(phases, row, PHASES) for row in (np.ones(len(phases)), *values)]
    )
    orders = np.arange(-count, count + 1)
    gram = waves[0][np.subtract.outer(orders, orders)] + 1e-3 * len(phases) * np.eye(len(orders))
    found = np.linalg.solve(gram, waves[1:, orders].T).T * np.exp(-1j * np.pi * orders / PHASES)
    return 2 * found[:, count + 1 :]


def _variances(turns: Float[Array, " n"], phases: Array, left: Array, count: int) -> Array:
    """Of each harmonic of what is `left`, from its scatter between groups of whole turns."""
    whole = np.unique(turns, return_inverse=True)[1]
    groups = whole * (size := min(GROUPS_OF_TURNS, whole.max() + 1)) // (whole.max() + 1)
    sums = np.bincount(groups * PHASES + phases, left, size * PHASES).reshape(size, PHASES)
    power = (
        np.sum(np.abs(np.fft.rfft(sums)[:, 1 : count + 1]) ** 2, axis=0) * size / max(size - 1, 1)
    )
    return 4 / len(left) ** 2 * np.convolve(np.pad(power, 1, "edge"), [0.25, 0.5, 0.25], "valid")


def _swell(
    turns: Int[Array, " n"], phases: Int[Array, " n"], left: Array, count: int
) -> tuple[np.ndarray, Swell] | None:
    """The shape whose size changes slowly from turn to turn, if successive turns are alike.

    The grid's hourly step is such: it goes up while the load rises, and down while it falls.
    """
    count, first = min(count, SWELL_HARMONICS[-1]), int(turns.min())
    size, bins = int(turns.max()) - first + 1, 8 * count
    if count < SWELL_HARMONICS[0] or not 8 <= size <= len(left) / 8:
        return None
    # A red noise would differ between the ends of each turn, and so look like a sawtooth.
    rho = float(np.clip(left[1:] @ left[:-1] / (left @ left), 0, 0.98))
    filtered = left - rho * np.roll(left, 1)
    sums = np.bincount((turns - first) * bins + phases * bins // PHASES, filtered, size * bins)
    waves = np.fft.rfft(sums.reshape(size, bins))[:, 1 : count + 1]
    waves *= np.exp(-1j * np.pi * np.arange(1, count + 1) / bins)  # from the middles of the bins
    # The noise's own level at each harmonic: the swell is in but a few of any run of them.
    power = np.pad(np.mean(np.abs(waves) ** 2, axis=0), 2, "edge")
    level = np.sqrt(np.median(np.lib.stride_tricks.sliding_window_view(power, 5), axis=1))
    whitened, seen = waves / level, np.bincount(turns - first, minlength=size)
    pairs = (whitened[1:] * whitened[:-1].conj()).real
    tried = [m for m in SWELL_HARMONICS if m <= count]
    scores = [pairs[:, :m].sum() / np.sqrt(np.sum(pairs[:, :m] ** 2) + 1e-300) for m in tried]
    chosen = tried[int(np.argmax(scores))]
    echo = pairs[:, :chosen].sum() / np.sum(np.abs(whitened[:, :chosen]) ** 2)
    if max(scores) < CHANCE or echo < LEAST_ECHO:
        return None
    rows = np.ascontiguousarray(whitened[:, :chosen]).view(float)
    sizes = rows @ np.linalg.eigh(rows[1:].T @ rows[:-1] + rows[:-1].T @ rows[1:])[1][:, -1]
    waves = waves[:, :chosen]
    for is_last in (False, False, True):  # least squares by turns, with the noise that is left
        sizes = sizes / np.sqrt(np.average(sizes**2, weights=seen))
        shape = sizes @ waves / (sizes @ sizes)
        level = np.mean(np.abs(waves - np.outer(sizes, shape)) ** 2, axis=0)
        sizes = sizes if is_last else (waves @ (shape.conj() / level)).real
    memory = float(np.clip(sizes[1:] @ sizes[:-1] / (sizes @ sizes), 0, 0.99))
    gain = 1 - rho * np.exp(-2j * np.pi * np.arange(1, chosen + 1) / np.median(seen[seen > 0]))
    return 2 * sizes @ waves / (seen @ sizes**2) / gain, Swell(first, sizes, memory)


def _reshaped(drive: Drive, params: Params, basis: Basis, samples: Samples) -> Drive:
    """After a pilot fit with these `params`."""
    (x, beside), curves = with_beside(samples), params.splines.curves(basis, 1.0)
    times = in_one_array(mapped(samples, partial(_times_of, drive.origin, samples)), BRIDGE + 1)
    spans = np.diff(times) / samples.dt
    known = basis.holds(x[:-1]) & basis.holds(x[1:], 1) & (spans < 2.5)
    x, s = np.where(np.isnan(x), basis.knots[0], x), np.nan_to_num(np.asarray(beside.drive))
    firsts = len(drive.names) + np.cumsum([0, *(len(cycle.amplitudes) for cycle in drive.cycles)])
    for first, end in pairwise(firsts):
        s[:, first + SHAPES : end] = 0  # a swell is sought anew
    (_, h, u, _), equation = curves.additive().at(x), FirstOrder(held=basis.held)
    left = equation.along(curves.additive(), x, s, spans)[0][known] / spans[known]
    u, middles = -equation.push(u[:-1], u[1:])[known], (times[1:] + times[:-1])[known] / 2
    sizes = (curves.responses(x[:-1][known]) * h[:-1][known, None]).mean(axis=0)
    track = np.cumsum(np.isnan(times))[1:][known]
    cycles = []
    for (period, shapes, _), first in zip(drive.cycles, firsts, strict=False):
        count = int(min(period / samples.dt / FEWEST_CYCLE_STEPS, MOST_HARMONICS))
        turns, phases = np.divmod(np.floor(middles / period * PHASES).astype(np.int64), PHASES)
        lacking, traded = _harmonics(phases, np.array([left, u]), count)
        left = left - left.mean() - Cycle(period, lacking[None]).at(middles)[0]
        if swelling := _swell(turns, phases, left, count):
            left = left - Cycle(period, swelling[0][None], swelling[1]).at(middles)[0]
        turns = turns - turns.min() + track * (np.ptp(turns) + 1)
        # The fit takes the mean of both ends of a step, which weakens a fast harmonic.
        weakening = np.cos(np.pi * np.arange(1, count + 1) * samples.dt / period)
        shape = lacking / weakening + np.pad(
            sizes[first:][:SHAPES] @ shapes[:SHAPES], (0, count - shapes.shape[1])
        )
        squares = 2 * np.abs(shape * weakening) ** 2 / _variances(turns, phases, left, count)
        chosen = 1 + int(np.argmax(np.cumsum(squares - HARMONIC_PENALTY)))
        rows = [*_orthonormal(shape[:chosen], (traded / weakening)[:chosen])]
        if swelling:
            own_shape = swelling[0] / weakening[: len(swelling[0])]
            rows.append(np.sqrt(2) * own_shape / np.linalg.norm(own_shape))
        amplitudes = np.array([np.pad(row, (0, max(map(len, rows)) - len(row))) for row in rows])
        cycles.append(Cycle(period, amplitudes, swelling[1] if swelling else None))
    return drive._replace(cycles=tuple(cycles))


def _orthonormal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    axes = np.linalg.qr(np.array([first, second]).view(float).T)[0]
    return np.sqrt(2) * np.ascontiguousarray(axes.T).view(complex)


def with_cycles(series: Samples, drive: Drive) -> Samples:
    """A driven `series`, with the cycles of `drive` in place of its own."""
    old, twin = series._drive, series._twin()
    assert old is not None

    def forcings(track: int, steps: np.ndarray) -> np.ndarray:
        times = true_times(series, drive.origin, track, steps)
        measured = [old(track, steps)[:, : len(drive.names)]] if drive.names else []
        return np.column_stack([*measured, *(s for cycle in drive.cycles for s in cycle.at(times))])

    twin._drive = forcings
    return twin


def shaped_drive(
    drive: Drive, basis: Basis, samples: Samples, pilot: Callable[[Basis, Samples], Params]
) -> Drive:
    """`pilot` makes a quick fit to driven samples in memory."""
    for _ in range(ROUNDS):
        driven, samples = basis.under(drive), with_cycles(samples, drive)
        before, drive = drive, _reshaped(drive, pilot(driven, samples), driven, samples)
        if all(cycle.amplitudes.shape[1] == 1 for cycle in before.cycles + drive.cycles):
            break
    return drive


def anomalies(samples: Samples, drive: Drive) -> Samples:
    """Samples in memory, less their mean at each phase of each cycle, and any swell of that."""
    times_of = partial(_times_of, drive.origin, samples)
    for cycle in drive.cycles:
        period, shapes, swell = cycle
        x, times = in_one_array(samples), in_one_array(mapped(samples, times_of))
        x, times = x[~np.isnan(x)] - np.nanmean(x), times[~np.isnan(x)]
        rows = [x, x * swell.at(cycle.turns(times))] if swell else [x]
        count = int(min(2 * shapes.shape[1] + 2, period / samples.dt / FEWEST_CYCLE_STEPS))
        waves = _harmonics(
            (times / period % 1 * PHASES).astype(int) % PHASES, np.array(rows), count
        )
        samples = mapped(samples, partial(_less, Cycle(period, waves, swell), times_of))
    return samples


def _times_of(origin: float, samples: Samples, chunk: Chunk) -> np.ndarray:
    return true_times(samples, origin, chunk.track, chunk.steps)


def _less(mean: Cycle, times_of: Callable[[Chunk], np.ndarray], chunk: Chunk) -> np.ndarray:
    return chunk.values - sum(mean.at(times_of(chunk)))
