"""The options `drift`, `diffusion`, `friction` and `start`: formulas, and their parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from difflib import get_close_matches
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._base.arrays import Array, Scalar
from .._base.errors import InputError, listed, option, plain, quoted
from .._base.tracing import fingerprint
from .._base.trees import layout_of
from .text import Tree, names_in, parse, value_of

CURVES = ("drift", "diffusion", "friction")
TIME = "t"
NAMED = {
    ("drift", "constant"): "{offset}",
    ("drift", "linear"): "{offset} - {rate}*x",
    ("diffusion", "constant"): "{D2}",
    ("diffusion", "linear"): "{D2} + {slope}*x",
    ("friction", "constant"): "{gamma}",
    ("friction", "linear"): "{gamma} + {gamma_slope}*x",
}
_NO_NAMES = ("constant", "linear", "spline", "quadratic", "cubic", "quartic", "auto", "none")
"""Alone, these and their misspellings are not meant as the name of a parameter."""
MOST_PARAMETERS = 1000


class Text(NamedTuple):
    """One that `is_named`, such as "linear", counts x from an origin among the data."""

    words: str
    tree: Tree
    is_named: bool = False


Curve = Text | Callable[[Array, PyTree], Array] | None
"""None for a spline."""


@jax.tree_util.register_static
class Formulas:
    """The `curves` D1, D2 and γ as functions of one flat vector, whose `starts` are in rows.

    That vector holds the caller's own parameters, and then any others that only a text names. Two
    are equal if they compute the same, so that they share their compiled programs. The `inputs` are
    the names in the texts that stand for the time or for a forcing.
    """

    point: tuple[int, ...] = ()  # the shape of one x

    def __init__(
        self,
        curves: tuple[Any, ...],
        starts: list[tuple[PyTree, dict]],
        inputs: tuple[str, ...] = (),
    ) -> None:
        self.curves, self.layout, self.inputs = curves, layout_of(starts[0]), inputs
        self.starts = (
            np.array([self.layout.flatten(start) for start in starts])
            if self.size
            else np.zeros((1, 0))
        )

    @property
    def size(self) -> int:
        return self.layout.size

    @property
    def given(self) -> tuple[bool, ...]:
        return tuple(curve is not None for curve in self.curves)

    @property
    def drivers(self) -> set[str]:
        """The `inputs` of the drift."""
        return _parameters_of(self.curves[:1]) & set(self.inputs)

    def as_given(self, flat: Float[Array, " P"]) -> PyTree:
        """Shaped as the caller's start, with the others beside it if it is a dictionary."""
        parameters, others = self.layout.unflatten(flat)
        if not others:
            return parameters
        return (parameters if isinstance(parameters, dict) else {"p": parameters}) | others

    def as_flat(self, given: PyTree) -> Float[Array, " P"]:
        parameters, others = self.layout.unflatten(self.starts[0])
        if others:
            parameters = (
                {name: given[name] for name in parameters}
                if isinstance(parameters, dict)
                else given["p"]
            )
        pair = parameters if others else given, {name: given[name] for name in others}
        return self.layout.flatten(jax.tree.map(jnp.asarray, pair))

    def value(
        self,
        k: int,
        flat: Float[Array, " P"],
        x: Float[Array, " n"],
        origin: Scalar,
        inputs: Mapping[str, Array] | None = None,
    ) -> Array:
        """Of curve `k`. A function is called for one x at a time."""
        curve, (parameters, others) = self.curves[k], self.layout.unflatten(flat)
        if isinstance(curve, Text):
            named = {
                **(parameters if isinstance(parameters, dict) else {}),
                **others,
                **(inputs or {}),
            }
            return value_of(curve.tree, named | {"x": x - origin * curve.is_named}) + 0 * x
        assert curve is not None
        if self._takes_one[k]:
            return jax.vmap(lambda x: jnp.reshape(curve(x, parameters), ()))(x) + 0 * x
        return jnp.reshape(curve(x, parameters), -1) + 0 * x

    @cached_property
    def _takes_one(self) -> list[bool]:
        parameters = self.layout.unflatten(self.starts[0])[0]
        return [
            callable(f) and _is_for_one(f, parameters, name, self.point)
            for name, f in zip(CURVES, self.curves, strict=True)
        ]

    def words(self, k: int, origin: float = 0.0) -> str | None:
        if not isinstance(curve := self.curves[k], Text):
            return (
                curve and f"the function {plain(getattr(curve, '__name__', type(curve).__name__))}"
            )
        shifted = f"*(x {'+' if origin < 0 else '-'} {abs(origin):.15g})"
        return curve.words.replace("*x", shifted) if curve.is_named and origin else curve.words

    @cached_property
    def _key(self) -> Any:
        parameters = self.layout.unflatten(self.starts[0])[0]
        with jax.enable_x64(True):
            keys = [
                fingerprint(curve, np.ones(self.point if one else (3, *self.point)), parameters)
                if callable(curve)
                else curve
                for curve, one in zip(self.curves, self._takes_one, strict=True)
            ]
        return *keys, self.layout, self.inputs

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formulas) and self._key == other._key

    def __reduce__(self) -> tuple[Any, ...]:
        """Only programs of texts are kept on disk, and whatever their starts."""
        if any(map(callable, self.curves)):
            raise TypeError("a function's name does not say what it computes")
        return type(self), (self.curves, [self.layout.unflatten(np.ones(self.size))], self.inputs)


def _is_for_one(function: Callable, parameters: PyTree, name: str, point: tuple[int, ...]) -> bool:
    """Whether it is written for one x, and not only for an array. Refuses one that is neither."""
    failure: Exception | None = None
    for shape in (point, (7, *point)):
        try:
            with jax.enable_x64(True):
                result = jax.eval_shape(
                    lambda x, p: jnp.asarray(function(x, p)), np.ones(shape), parameters
                )
        except jax.errors.JAXTypeError as error:
            raise InputError(
                f"JAX cannot trace the {name}: write it with jax.numpy, and with jnp.where in "
                f"place of `if` ({str(error).splitlines()[0]})"
            ) from error
        except Exception as error:  # the function is the caller's, and may raise anything
            failure = error
            continue
        fits = result.shape == shape if point else result.size == np.prod(shape)
        if fits and not jnp.issubdtype(result.dtype, jnp.complexfloating):
            return shape == point
        failure = ValueError(
            f"it gives {result.dtype}{list(result.shape)} for x of the shape {shape}"
        )
    raise InputError(
        f"{name} must be a function f(x, p) that gives "
        f"{'two real numbers' if point else 'one real number'} for each x, with p shaped "
        f"as `start` is; {type(failure).__name__}: {plain(failure, 200)}"
    ) from failure


def _read_curve(name: str, given: Any, inputs: set[str]) -> Curve | str:
    """A named formula is left as its name."""
    if given is None or callable(given):
        return given
    if not isinstance(given, str):
        raise InputError(
            f'{name} must be "linear", "constant", a formula as text, or a function f(x, p); '
            f"got {plain(repr(given))}"
        )
    if (word := given.strip().lower()) == "spline" or (name, word) in NAMED:
        return None if word == "spline" else word
    names = names_in(tree := parse(given, f"the {name}"))
    if isinstance(tree, str) and get_close_matches(word, _NO_NAMES, cutoff=0.8):
        raise InputError(
            f'{name} = {quoted(given)} is unknown; give "linear", "constant", or a formula in x'
        )
    if name == "drift" and names and not names & {"x", *inputs}:
        raise InputError(
            f"the drift {quoted(given)} has no x; write a product with *, as in -k*x, or give "
            '"constant"'
        )
    return Text(" ".join(given.split()), tree)


def _named(name: str, word: str, taken: set[str], inertia: bool) -> Text:
    """With parameters of its own, which it shares with no other formula."""
    names = {word: word for word in ("offset", "D2", "slope", "gamma", "gamma_slope")}
    names["rate"] = "stiffness" if inertia else "rate"
    for usual in names:
        while names[usual] in taken:
            names[usual] += "_"
    return Text(words := NAMED[name, word].format(**names), parse(words, name), True)


def _parameters_of(curves: Iterable[Any]) -> set[str]:
    return set().union(*(names_in(c.tree) for c in curves if isinstance(c, Text))) - {"x"}


def as_numbers(start: PyTree) -> PyTree:
    def checked(leaf: Any) -> Float[Array, "..."]:
        if (array := np.asarray(leaf)).dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise InputError(f"start must hold finite real numbers only; got {plain(repr(leaf))}")
        return array.astype(float)

    return jax.tree.map(checked, start)


def _start_of_function(start: PyTree) -> PyTree:
    if start is None:
        raise InputError(
            'a function f(x, p) needs a `start` for p, such as {"k": 1.0}; or {} for none'
        )
    if (size := layout_of(start := as_numbers(start)).size) > MOST_PARAMETERS:
        raise InputError(f"start has {size:,} numbers, and may have {MOST_PARAMETERS:,}")
    return start


def _starts_of_texts(start: Any, names: set[str]) -> list[tuple[PyTree, dict]]:
    """A parameter that is not given starts at 1."""
    starts = [{}] if start is None else start if isinstance(start, list | tuple) else [start]
    if not starts or not all(isinstance(each, Mapping) for each in starts):
        raise InputError(
            'start must name parameters, as {"k": 1}, or be a list of such; '
            f"got {plain(repr(start))}"
        )
    for each in starts:
        if unknown := [name for name in each if name not in names]:
            raise InputError(
                f"start has {quoted(unknown[0])}, which is in no formula; their parameters are: "
                f"{listed(sorted(names)) or 'none'}"
            )
        if several := [name for name in each if np.ndim(each[name])]:
            raise InputError(
                f"start must give {several[0]} one number; pass a list for more starts"
            )
    return [(as_numbers({name: each.get(name, 1.0) for name in names}), {}) for each in starts]


def starts_for(curves: Sequence[Any], names: set[str], start: Any) -> list[tuple[PyTree, dict]]:
    """The caller's parameters, and beside them those `names` of the texts that a function's lack.

    There are none if all `curves` are splines.
    """
    if all(curve is None for curve in curves):
        if start is not None:
            raise InputError(
                "start is for the parameters of a formula; give a drift or a diffusion"
            )
        return []
    if not any(map(callable, curves)):
        return _starts_of_texts(start, names)
    given = _start_of_function(dict(start) if isinstance(start, Mapping) else start)
    shared = names & given.keys() if isinstance(given, dict) else set()
    for name in sorted(name for name in shared if np.shape(given[name]) != ()):
        raise InputError(f"the formula uses {name}, so start must give it one number")
    return [(given, dict.fromkeys(names - shared, np.ones(())))]


def read_formulas(options: Mapping[str, Any], forcings: Iterable[str] = ()) -> Formulas | None:
    """None if all curves are splines."""
    inputs = {TIME, *forcings}
    read = [_read_curve(name, options.get(name), inputs) for name in CURVES]
    if not (inertia := bool(options.get("inertia"))) and read[2] is not None:
        raise InputError(
            f"a friction belongs to the equation with inertia; give {option('inertia', True)}"
        )
    written = _parameters_of(read)
    curves = tuple(
        _named(name, curve, written | inputs, inertia) if isinstance(curve, str) else curve
        for name, curve in zip(CURVES, read, strict=True)
    )
    if not (starts := starts_for(curves, _parameters_of(curves) - inputs, options.get("start"))):
        return None
    formulas = Formulas(curves, starts, tuple(sorted(written & inputs)))
    hash(formulas)  # which refuses a function that cannot be called, before any pass over the data
    return formulas


def require_steady(formulas: Formulas | None, user: str) -> None:
    if formulas and formulas.inputs:
        raise InputError(
            f"in {user}, a formula cannot hold {quoted(formulas.inputs[0])}, which is the time or "
            "a forcing; only `fit` and `fit_many` take that, on the samples"
        )
