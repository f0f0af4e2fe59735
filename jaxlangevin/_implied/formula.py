"""The sparsest polynomial, or Fourier sum, that the errors of a curve allow."""

import math
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import make_interp_spline
from scipy.special import chdtri

from .._base.arrays import Array
from .._base.spelling import printable
from .._base.units import with_error
from .._model.constraint import round_origin
from .._model.equation import Model
from .._model.simulation import curves_behind
from .._uncertainty.variants import Variants
from .stable import StableState, falling_zeros
from .subject import Subject

DEGREE, HARMONICS, MOST_TERMS = 9, 4, 5
PLACES, OUTER = 24, 5e-4
"""Curves are compared at so many places, which leave out this share of the data on each side."""
TERM_PENALTY = 8.0
"""The χ² that a term must earn, and one more for each power or wave before it. Chance then admits
some idle term about once in a hundred times."""
NO_FORMULA = f"no formula of up to {MOST_TERMS} terms fits"

Key = int | tuple[str, int]


def _columns(keys: list[Key], x: Array) -> Float[Array, "*n terms"]:
    columns = [x**k if isinstance(k, int) else getattr(np, k[0])(k[1] * x) for k in keys]
    return np.stack(columns, axis=-1) if keys else np.empty((*np.shape(x), 0))


@dataclass(frozen=True, repr=False)
class Expression:
    """A sum of terms. It prints, and a call evaluates it at any x.

    Attributes:
        terms: The coefficients. A key k stands for (x − origin)^k; on a circle, 0 stands for the
            constant, and ("sin", k) or ("cos", k) for that function of 2π k x/period.
        errors: Their standard errors, under the same keys.
        origin: 0, unless the data lie far from there.
        period: Of the circle, or None.
        caveats: What limits it, from the fit's findings. Its print and its `latex` end with them.
    """

    terms: dict[Key, float]
    errors: dict[Key, float]
    origin: float = 0.0
    period: float | None = None
    caveats: tuple[str, ...] = ()

    def __call__(self, x: Any) -> np.ndarray:
        x = (np.asarray(x, dtype=float) - self.origin) * 2 * np.pi / (self.period or 2 * np.pi)
        return (_columns([*self.terms], x) @ np.array([*self.terms.values()]))[()]

    def _factor(self, key: Key, latex: bool) -> str:
        if isinstance(key, int):
            x = f"(x {'-+'[self.origin < 0]} {abs(self.origin):.15g})" if self.origin else "x"
            return "" if not key else f" {x}" + (f"^{{{key}}}" if latex else f"^{key}") * (key > 1)
        (name, k), pi = key, r"\pi" if latex else "π"
        angle = f"{k} " * (k > 1) + "x"
        if not math.isclose(self.period or 0, 2 * math.pi):
            angle = f"{2 * k}{pi} x/{self.period:.6g}"
        return " " + "\\" * latex + f"{name}({angle})"

    def _written(self, latex: bool) -> str:
        text = "".join(
            f" {'+-'[value < 0]} {with_error(abs(value), self.errors[key], latex)}"
            + self._factor(key, latex)
            for key, value in self.terms.items()
        )
        text, caveats = ("-" * text.startswith(" -") + text[3:]) or "0", "; ".join(self.caveats)
        return text + (rf" \quad \text{{[{caveats}]}}" if latex else f"  [{caveats}]") * bool(
            caveats
        )

    @property
    def latex(self) -> str:
        """The same in LaTeX, without dollar signs."""
        return self._written(True)

    def __repr__(self) -> str:
        return self._written(False)

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_latex_(self) -> str:
        return f"${self.latex}$"


def equation_of(name: str, expression: Expression | None, latex: bool = False) -> str:
    """Of the "drift", the "diffusion" or the "intensity"."""
    symbols = {"drift": ("D1", "D_1"), "diffusion": ("D2", "D_2")}
    symbol = symbols.get(name, (name, rf"\text{{{name}}}"))[latex]
    if expression is None:
        return rf"\text{{no short formula fits }} {symbol}" if latex else f"{symbol}: {NO_FORMULA}"
    return f"{symbol}(x) = {expression._written(latex)}"


class Formula(NamedTuple):
    """An `Expression` for the `drift` and one for the `diffusion`; None where none fits."""

    drift: Expression | None
    diffusion: Expression | None

    @property
    def latex(self) -> str:
        """Both equations in LaTeX, without dollar signs."""
        return r", \quad ".join(equation_of(*pair, True) for pair in self._asdict().items())

    def __repr__(self) -> str:
        return "\n".join(equation_of(*pair) for pair in self._asdict().items())

    def __str__(self) -> str:
        return printable(repr(self))

    def _repr_latex_(self) -> str:
        return f"${self.latex}$"


class _WhitenedCurve:
    """One curve at some places, whitened by the errors of its shape.

    Its size is left out of those. θ may leave that very uncertain, and a fit that could shrink the
    whole curve would take any term for noise.
    """

    def __init__(
        self,
        variants: Variants,
        values: Float[Array, "M n"],
        scale: Float[Array, " n"],
        bias: float,
    ) -> None:
        self.values = first = values[0]
        moves, along = variants.moves(values), variants.along(values)
        shapes = np.vstack([moves, along / np.sqrt(2)]) / scale
        floor, self.biases = bias**2 * np.eye(len(first)), bias * scale
        scaled = first / scale
        scatter = (moves / scale).T @ (moves / scale) + floor
        self.against_zero = scaled @ np.linalg.solve(scatter, scaled)
        weights = scaled / ((shapes**2).sum(axis=0) + bias**2)
        shapes = shapes - np.outer(shapes @ weights / (scaled @ weights), scaled)
        self.whiten = np.linalg.inv(np.linalg.cholesky(shapes.T @ shapes + floor)) / scale

    def fitted(self, columns: Float[Array, "n terms"]) -> tuple[float, Float[Array, "terms n"]]:
        """χ², and the matrix that takes a curve to the coefficients."""
        design = self.whiten @ columns
        sizes = np.linalg.norm(design, axis=0)
        solver = np.linalg.pinv(design / sizes) / sizes[:, None] @ self.whiten
        misfit = self.whiten @ self.values - design @ solver @ self.values
        return float(misfit @ misfit), solver


def _origins(x: Float[Array, " n"]) -> list[float]:
    """Zero unless it is far away; and if it is not among the data, a round number that is."""
    middle = float(np.median(x))
    inside = round_origin(x[0], middle, x[-1])
    return [0.0, inside] if inside and abs(middle) < 3 * np.ptp(x) else [inside]


def _values(equation: Model, name: str, x: Array) -> Array:
    if name == "intensity":
        return equation._intensity(x)
    return equation.drift(x) if name == "drift" else equation.diffusion(x)


def _agrees(subject: Subject, drift: Expression, states: list[StableState]) -> bool:
    """Whether its stable zeros are the sure `states`; without any, at most one of the others."""
    x = subject.inner
    zeros, sure = falling_zeros(x, drift(x)), [state for state in states if state.is_sure]

    def lies_at(state: StableState) -> bool:
        low, high = state.x_interval or (state.x, state.x)
        apart = np.abs(zeros - state.x)
        apart = np.minimum(apart, subject.period - apart) if subject.period else apart
        return bool((apart <= high - low + np.ptp(x) / 50).any())

    if sure:
        return len(zeros) == len(sure) and all(map(lies_at, sure))
    return not len(zeros) or (len(zeros) == 1 and any(map(lies_at, states)))


def expression_of(subject: Subject, name: str, states: list[StableState]) -> Expression | None:
    """A drift must agree with the fit's `states`. Unless one is sure, it may be zero."""
    may_vanish = name == "drift" and not any(state.is_sure for state in states)
    # Half of the places follow the data, and half their range.
    x: Array = subject.source.quantiles(shares := np.linspace(OUTER, 1 - OUTER, 2000))
    blend, period = shares + (x - x[0]) / np.ptp(x), subject.period
    x = np.interp(np.linspace(blend[0], blend[-1], PLACES), blend, x)
    x = getattr(
        curves_behind(subject.equation.drift), "centres", x
    )  # bins say nothing between theirs
    each = [
        np.array([_values(equation, name, x) for equation in basin.equations])
        for basin in subject.basins
    ]
    scale = each[0][0]
    if name == "drift":  # which has zeros
        typical = subject.equation.drift(subject.source.quantiles(shares))
        scale = np.sqrt((scale**2 + np.mean(typical**2)) / 2)
    curve = _WhitenedCurve(subject.basins[0], each[0], scale, subject.bias)
    if may_vanish and curve.against_zero < 2 * TERM_PENALTY:
        return Expression({}, {}, 0.0, period)
    keys: list[Key] = [*range(DEGREE + 1)]
    if period:
        keys = [0, *((wave, k + 1) for k in range(HARMONICS) for wave in ("sin", "cos"))]
    # A candidate is compared as the fit would have shown it: with its bends in part smoothed away.
    edges, counts, candidates = subject.source.edges, subject.source.counts, []
    middles, straightened = (edges[1:] + edges[:-1]) / 2, np.zeros((len(x), len(counts)))
    if name == "drift" and subject.straightening:
        cut = subject.straightening(middles, counts / counts.sum())
        straightened = make_interp_spline(middles, cut, 1)(x)
    for origin in [0.0] if period else _origins(x):
        unit = period / (2 * np.pi) if period else np.abs(x - origin).max()
        columns = _columns(keys, (x - origin) / unit)
        columns -= straightened @ _columns(keys, (middles - origin) / unit)
        for size in range(1, min(MOST_TERMS + 2, len(x))):
            for chosen in map(list, combinations(range(len(keys)), size)):
                misfit, solver = curve.fitted(columns[:, chosen])
                # Of two that fit about as well, the lower powers are the likelier.
                penalty = TERM_PENALTY * (size + bool(origin) / 2) + sum(chosen)
                candidates.append((misfit + penalty, misfit, chosen, origin, unit, solver))
    ranked = sorted(candidates, key=lambda c: c[0])
    for score, misfit, chosen, origin, unit, solver in ranked:
        is_poor = len(chosen) > MOST_TERMS or misfit > chdtri(len(x) - len(chosen), 1e-3)
        if is_poor or score > ranked[0][0] + 2 * TERM_PENALTY:
            return None
        names = [keys[k] for k in chosen]
        solver = solver / (1 if period else unit ** np.array(chosen, dtype=float)[:, None])
        values, errors = solver @ curve.values, []
        bare = Expression(dict(zip(names, values.tolist(), strict=True)), {}, origin, period)
        if name != "drift" or _agrees(subject, bare, states):
            break
    else:
        return None
    for basin, found in zip(subject.basins, each, strict=True):
        errors += [np.abs(end - values) / 2 for end in basin.band(found @ solver.T, 2.0)]
    widest = np.hypot(np.max(errors, axis=0), np.linalg.norm(solver * curve.biases, axis=1))
    return replace(bare, errors=dict(zip(names, widest.tolist(), strict=True)))
