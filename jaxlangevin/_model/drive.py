"""What pushes a system from outside: measured forcings, and cycles of the time alone."""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.archive import Node, finite_at, number_at, size_at, sizes_at, typed_at
from .._base.arrays import Array, namespace
from .._base.errors import InputError, listed, option, positive, quoted

SHAPES = 2
"""The forcings that stand for one cycle: its shape, and the one that it trades with the drift."""
_TABLE = 64
"""Points for each harmonic at which a cycle is tabulated. Lines between them err by 0.1%."""


Held = Int[Array, " F"] | None
"""For each forcing: 1 if it keeps a sample's value until the next, −1 if it has had that value
since the last, and 0 if it runs straight between them. None if all do that."""


def step_ends(
    first: Float[Array, "*n F"], last: Float[Array, "*n F"], held: Held
) -> tuple[Array, Array]:
    """The forcings just within the start and the end of a step, from their samples there."""
    if held is None:
        return first, last
    xp = namespace(first, held)
    held = xp.broadcast_to(held, first.shape)
    return xp.where(held < 0, last, first), xp.where(held > 0, first, last)


def between(samples: Float[Array, "n F"], places: Float[Array, " m"], held: Held) -> Array:
    """The forcings at fractional `places` among their samples, and level beyond them."""
    places = np.clip(places, 0, len(samples) - 1)
    below, above = np.floor(places + 1e-9).astype(int), np.ceil(places - 1e-9).astype(int)
    start, end = step_ends(samples[below], samples[above], held)
    return start + (places - below)[:, None] * (end - start)


class Swell(NamedTuple):
    """The size of a shape in each turn of its cycle, from the turn `first` on.

    The sizes have a mean of 0 and a variance of 1, and correlate by `memory` from turn to turn.
    """

    first: int
    sizes: Float[Array, "turns *paths"]
    memory: float

    def at(self, turns: Int[Array, " n"]) -> Float[Array, "n *paths"]:
        """Beyond the known turns, what is to be expected."""
        nearest = np.clip(turns - self.first, 0, len(self.sizes) - 1)
        return (self.sizes[nearest].T * self.memory ** np.abs(turns - self.first - nearest)).T

    def drawn(
        self, turns: range, rng: np.random.Generator, paths: tuple[int, ...], goes_on: bool
    ) -> "Swell":
        """Other sizes that it might have. If it `goes_on`, it begins with what is known."""
        sizes = rng.standard_normal((len(turns), *paths))
        if goes_on:
            beyond = max(self.first - turns[0], turns[0] + 1 - self.first - len(self.sizes), 0)
            sizes[0] = self.at(np.array(turns[:1])) + sizes[0] * np.sqrt(
                1 - self.memory ** (2 * beyond)
            )
        for k in range(1, len(sizes)):
            sizes[k] = self.memory * sizes[k - 1] + np.sqrt(1 - self.memory**2) * sizes[k]
        return Swell(turns[0], sizes, self.memory)


class Cycle(NamedTuple):
    """Shape k is Re Σ_m amplitudes[k, m − 1] exp(2πi m t/period), and has unit variance.

    With a `swell` there is one more than SHAPES, and it waxes and wanes.
    """

    period: float
    amplitudes: np.ndarray
    swell: Swell | None = None

    @property
    def harmonics(self) -> int:
        return int(np.flatnonzero(self.amplitudes[:SHAPES].any(axis=0))[-1]) + 1

    def turns(self, times: Float[Array, "*n"]) -> Int[Array, "*n"]:
        return np.floor(times / self.period).astype(np.int64)

    def at(self, times: Float[Array, " n"]) -> list[Float[Array, "n *paths"]]:
        """Each shape."""
        size = _TABLE * max(self.amplitudes.shape[1], 16)
        table = np.fft.irfft(np.pad(self.amplitudes, ((0, 0), (1, 0))), size) * size / 2
        phases, grid = times / self.period % 1, np.arange(size + 1) / size
        shapes = [np.interp(phases, grid, np.r_[row, row[0]]) for row in table]
        if self.swell:
            shapes[-1] = (shapes[-1] * self.swell.at(self.turns(times)).T).T
        return shapes

    def _to_node(self) -> Node:
        waves = {"cosines": self.amplitudes.real, "sines": -self.amplitudes.imag}
        swell = self.swell and dict(zip(("first", "sizes", "memory"), self.swell, strict=True))
        return {"period": self.period, **waves, "swell": swell}

    @classmethod
    def _from_node(cls, node: Node) -> "Cycle":
        swell = None
        if stored := node["swell"]:
            swell = Swell(
                int(number_at(stored, "first")),
                finite_at(stored, "sizes", None),
                size_at(stored, "memory"),
            )
            if swell.memory >= 1 or not len(swell.sizes):
                raise ValueError("the swell of its cycle is impossible")
        cosines = finite_at(node, "cosines", SHAPES + bool(swell), None)
        amplitudes = cosines - 1j * finite_at(node, "sines", *cosines.shape)
        return cls(positive("period", number_at(node, "period")), amplitudes, swell)


class Drive(NamedTuple):
    """The measured forcings by name, with their means and standard deviations; then the cycles.

    `origin` is the time of the fitted record's first sample, and stands in for data without one.
    """

    names: tuple[str, ...]
    means: Float[Array, " measured"]
    scales: Float[Array, " measured"]
    cycles: tuple[Cycle, ...]
    origin: float
    holds: tuple[int, ...] = ()  # of the measured ones, as in `Held`; none if all are 0
    delays: tuple[float, ...] = ()  # after which the measured ones act; none if all are 0
    leads: tuple[tuple[str, float], ...] = ()  # names of those that x moves before, and by how long

    @property
    def held(self) -> Held:
        return np.pad(self.holds, (0, len(self.rest) - len(self.holds))) if self.holds else None

    @property
    def rest(self) -> Float[Array, " F"]:
        shapes = sum(len(cycle.amplitudes) for cycle in self.cycles)
        return np.r_[-self.means / self.scales, np.zeros(shapes)]

    @property
    def named_delays(self) -> dict[str, float]:
        return dict(zip_longest(self.names, self.delays, fillvalue=0.0))  # type: ignore[arg-type]

    def delayed(
        self, measured: Float[Array, "n measured"], times: Float[Array, " n"]
    ) -> Float[Array, "n measured"]:
        """The forcings that act at the rising `times` at which they were `measured`.

        They are NaN until the first sample acts.
        """
        if not self.delays:
            return measured
        columns = []
        for values, delay in zip(measured.T, self.delays, strict=True):
            earlier = times - delay
            places = np.interp(earlier, times, np.arange(len(times))).round(6)
            is_known = earlier - times[0] >= -1e-6 * delay
            columns.append(np.where(is_known, between(values[:, None], places, None)[:, 0], np.nan))
        return np.column_stack(columns)

    def at(self, times: Float[Array, " n"], measured: Float[Array, "n measured"]) -> Array:
        """Every forcing, standardised, on a last axis."""
        columns = [*((measured - self.means) / self.scales).T]
        columns += [shape for cycle in self.cycles for shape in cycle.at(times)]
        return np.stack(np.broadcast_arrays(*(column.T for column in columns))).T

    def drawn(
        self,
        start: float,
        length: float,
        rng: np.random.Generator,
        paths: tuple[int, ...],
        goes_on: bool = False,
    ) -> "Drive":
        """With any swell drawn afresh, for paths of this `length` in time."""
        cycles = []
        for cycle in self.cycles:
            first, last = cycle.turns(np.array([start, start + length]))
            swell = cycle.swell and cycle.swell.drawn(range(first, last + 1), rng, paths, goes_on)
            cycles.append(cycle._replace(swell=swell))
        return self._replace(cycles=tuple(cycles))

    def along(self, measured: Float[Array, "n measured"], dt: float, start: float) -> "Driver":
        """Through samples `dt` apart from the time `start`."""
        held = np.array(self.holds) if self.holds else None

        def forcings(since: Float[Array, " m"]) -> Float[Array, "m *paths F"]:
            rows = between(measured, since / dt, held) if self.names else np.empty((len(since), 0))
            return self.at(start + since, rows)

        return forcings

    def place_of(self, name: str) -> tuple[int, float]:
        """That of a measured forcing, and its scale."""
        if name not in self.names:
            raise InputError(
                f"this fit has no forcing {quoted(name)}; it has: {listed(self.names) or 'none'}"
            )
        return self.names.index(name), self.scales[self.names.index(name)]

    def ordered(self, forcing: Any) -> list[Any]:
        """The entries of a caller's mapping, which must be those that were fitted."""
        given = named_forcings(forcing)
        if set(given) != set(self.names):
            raise InputError(
                f"this fit needs the forcing of {listed([*map(quoted, self.names)]) or 'nothing'}, "
                f"and got that of {listed([*map(quoted, given)]) or 'nothing'}; give it with "
                f"{option('forcing')}"
            )
        return [given[name] for name in self.names]

    def _to_node(self) -> Node:
        cycles = [cycle._to_node() for cycle in self.cycles]
        measured = {"names": list(self.names), "means": self.means, "scales": self.scales}
        timing = {"held": list(self.holds), "delays": list(self.delays)}
        return measured | timing | {"cycles": cycles, "origin": self.origin}

    @classmethod
    def _from_node(cls, node: Node) -> "Drive":
        names = tuple(map(str, typed_at(node, "names", list)))
        cycles = map(Cycle._from_node, node["cycles"])
        means, scales = finite_at(node, "means", len(names)), sizes_at(node, "scales", len(names))
        holds = tuple(node.get("held", ()))
        if holds and (len(holds) != len(names) or not set(holds) <= {-1, 0, 1}):
            raise ValueError("the way in which its forcings are held is impossible")
        delays = sizes_at(node, "delays", len(names)).tolist() if node.get("delays") else []
        origin = float(finite_at(node, "origin"))
        return cls(names, means, scales, tuple(cycles), origin, holds, tuple(delays))


Driver = Callable[[Float[Array, " m"]], Float[Array, "m *paths F"]]
"""From times since a path began to the standardised forcings then."""
UNDRIVEN = Drive((), np.zeros(0), np.zeros(0), (), 0.0)


def named_forcings(forcing: Any) -> dict[str, Any]:
    if forcing is None:
        return {}
    if not hasattr(forcing, "keys") or getattr(forcing, "ndim", 2) < 2:
        raise InputError(
            f'forcing must name its series, as {{"wind": s}}; got {type(forcing).__name__}'
        )
    return {str(name): forcing[name] for name in forcing}
