"""Many starts times many λ, on the package's cost or on a user's."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int, PyTree, Shaped

from .._base.arrays import Array, Scalar
from .._base.errors import InputError, listed, one_of
from .._base.progress import progress_bar
from .._base.tracing import require_numbers
from .._base.trees import joined, layout_of, pick, put, unstack
from .._costs.public import Parameters
from .._model.equation import SCHEMES, Model, model_of
from .._moments.moments import Moments, on_host
from .._published.binned_moments import BinnedMoments
from .._solve.batches import ROUNDS, Objective, Solution, inspect, minimise, sets_at_once
from .._solve.multistart import (
    MOST_STARTS,
    Ends,
    count_starts,
    ends_of,
    read_starts,
    require_scalar,
    user_objective,
)
from .sweep_methods import DataSets, Numbered, SweepMethod, Term, set_of, sweep_methods


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """Where each start ended. The arrays have a row for each start, a column for each λ.

    For a list of data sets they have a first axis for those, and `sweep[k]` is the sweep of one.

    Attributes:
        scheme: That of the cost, and of `model`.
        cost: The minimised cost, with its penalty.
        penalty: What λ multiplies in it.
        status: "converged", "step-limit", "stalled" or "not-finite", which has NaN for its numbers.
        evaluations: Of the cost and its gradient.
        parameters: In the form of the starts; by default, that of the cost in `jaxlangevin.costs`.
        thetas: The θ at which each start began.
        lambdas: The weights.
        theta: The θ at which each ended, in the unit of dt.
        noise_sd: Of the measurement noise, in the unit of x.
    """

    scheme: str
    thetas: Float[Array, " starts"]
    lambdas: Float[Array, " lambdas"]
    cost: Float[Array, "starts lambdas"]
    penalty: Float[Array, "starts lambdas"]
    theta: Float[Array, "starts lambdas"]
    noise_sd: Float[Array, "starts lambdas"]
    status: Shaped[Array, "starts lambdas"]
    evaluations: Int[Array, "starts lambdas"]
    parameters: PyTree
    _methods: list[SweepMethod]

    @property
    def _method(self) -> SweepMethod:
        if self.cost.ndim > 2:
            raise InputError("this sweep is of several data sets; pick one, as sweep[0]")
        return self._methods[0]

    def __getitem__(self, index: int) -> "Sweep":
        if self.cost.ndim < 3:
            raise TypeError("this sweep is of one data set; index its arrays, as sweep.theta[0]")
        names = "cost", "penalty", "theta", "noise_sd", "status", "evaluations", "parameters"
        index = operator.index(index)
        entries = {name: pick(getattr(self, name), index) for name in names}
        return replace(self, **entries, _methods=[self._methods[index]])

    def model(self, start: int, weight: int = 0) -> Model:
        """The model at which a start ended.

        Args:
            start: The number of the start.
            weight: The number of the λ.

        Returns:
            That `Model`.
        """
        method = self._method
        if self.status[start, weight] == "not-finite":
            raise InputError("that start was not finite, so it has no model")
        parameters = _model_in(self.parameters, method.form, "a model")
        curves, middle = method.curves(pick(parameters, (start, weight)))
        return model_of(curves, self.theta[start, weight], self.scheme, middle, drive=method.drive)

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        ends = ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        size = f"{len(self.thetas)} starts × {len(self.lambdas)} λ"
        size = f"{len(self._methods)} data sets × " * (self.cost.ndim > 2) + size
        return f"Sweep({size}, {self.scheme} scheme: {ends})"


def _find(tree: PyTree, form: type) -> Any:
    """The first parameters of this `form` within `tree`, or None."""
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, form))
    return next((node for node in nodes if isinstance(node, form)), None)


def _model_in(tree: PyTree, form: type, purpose: str) -> Any:
    if (found := _find(tree, form)) is None:
        raise InputError(f"for {purpose}, the starts must hold jaxlangevin.costs.{form.__name__}")
    return found


def _change(
    tree: PyTree, form: type, of_model: Callable, of_rest: Callable = lambda x: x
) -> PyTree:
    """`tree`, with one function applied to parameters of this `form`, and one to other leaves."""
    return jax.tree.map(
        lambda node: (of_model if isinstance(node, form) else of_rest)(node),
        tree,
        is_leaf=lambda node: isinstance(node, form),
    )


def _axis(name: str, values: Any) -> Float[Array, " n"]:
    """A θ that is not positive and finite fails as a start, not here."""
    try:
        values = np.atleast_1d(np.asarray(values, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a list of numbers") from None
    if values.ndim > 1 or not values.size:
        raise InputError(f"{name} must be a flat list of at least one number")
    return values


def _given_starts(
    method: SweepMethod, starts: PyTree, thetas: Float[Array, " starts"] | None
) -> PyTree:
    """One tree with a row for each start. The model's parameters within it tell how many."""
    starts, form = read_starts(starts), method.form
    if (model := _find(starts, form)) is None and thetas is None:
        return starts
    model, usual = _model_in(starts, form, "`thetas`"), layout_of(method.starts(np.ones(1)), True)
    try:
        rows = usual.flatten(model).shape[:-1]
        count = np.broadcast_shapes(rows, (1 if thetas is None else len(thetas),))
        starts = _change(
            starts,
            form,
            lambda p: usual.unflatten(np.broadcast_to(usual.flatten(p), (*count, usual.size))),
            # Beside one model they belong to that start; beside several, a number is shared.
            lambda leaf: np.broadcast_to(leaf, count + leaf.shape[len(rows) :]),
        )
    except ValueError:
        raise InputError(
            f"the starts do not fit these moments and thetas: each needs {form.__name__} of the "
            f"shapes {listed(usual.shapes)}, and there must be one, or one for each θ; "
            f"their shapes are {listed(layout_of(starts).shapes)}"
        ) from None
    if thetas is not None:
        log_thetas = np.broadcast_to(np.log(thetas / method.unit), count)
        starts = _change(starts, form, lambda p: p._replace(log_theta=log_thetas))
    return _change(starts, form, method.seeded)


def _is_near_usual(
    method: SweepMethod, objective: Objective, starts: PyTree, rows: Numbered
) -> bool:
    """Whether a cost slopes as the usual one does at some starts, whose information then serves."""
    if method.around is None:
        return False
    some, rows = pick((starts, rows), slice(None, None, -(-len(rows[0]) // 8)))
    usual = method.around(some, (rows[0][:, 1], rows[1]))
    apart = inspect(objective, some, rows, method.moments).gradient - usual.gradient
    scales = np.diagonal(usual.curvature, axis1=1, axis2=2) ** -0.5
    sizes = (
        np.linalg.norm(derivative * scales, axis=1) for derivative in (4 * apart, usual.gradient)
    )
    return bool(np.all(np.less(*sizes)))


def _confirmed(
    ends: Solution, problems: Float[Array, "starts 2"], solve: Callable[..., Solution]
) -> Solution:
    """A start has converged only if the cost's own Hessian agrees. One serves all that met."""
    keys = np.c_[problems, ends.parameters.log_theta.round(2), ends.value.round(8), ends.status]
    _, firsts, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    again = solve(pick(ends.parameters, firsts), firsts)
    is_sound = (again.status == ends.status[firsts]) & (again.value > ends.value[firsts] - 1e-9)
    if len(rows := np.flatnonzero(~is_sound[groups.ravel()])):
        again = solve(pick(ends.parameters, rows), rows)
        again = again._replace(evaluations=again.evaluations + ends.evaluations[rows])
        put(ends, rows, again)
    return ends


def _solve_users(
    method: SweepMethod,
    cost: Term | None,
    penalty: Term | None,
    starts: PyTree,
    weights: Float[Array, " starts"],
    progress: bool | None,
) -> tuple[Ends, Float[Array, " starts"]]:
    """As for the package's cost, θ is held at first, so a start ends in the basin it began in."""
    moments, form, has_model = method.moments, method.form, _find(starts, method.form) is not None

    def of_model(term: Term, name: str) -> Term:
        return lambda tree, moments: term(_model_in(tree, form, f"the usual {name}"), moments)

    if penalty is None and not has_model and not weights.any():
        penalty = lambda *_: 0.0  # noqa: E731
    terms = {
        "cost": of_model(method.cost, "cost") if cost is None else cost,
        "penalty": of_model(method.penalty, "penalty") if penalty is None else penalty,
    }
    for name, term in terms.items():
        require_scalar(
            name, term, pick(starts, 0), moments if method.sets is None else pick(moments, 0)
        )

    def total(tree: PyTree, row: Numbered, moments: Any) -> Scalar:
        return row[0] @ jnp.stack([term(tree, set_of(moments, row)) for term in terms.values()])

    shares = np.column_stack([np.ones_like(weights), weights]), method.sets
    objective, tolerance = user_objective(total, starts, shares, moments)
    max_step = _change(starts, form, method.max_step, lambda _: np.inf)

    def solve(points: PyTree, rows: Any, theta: bool, **options: Any) -> Solution:
        free = _change(points, form, partial(method.free, theta=theta), lambda _: True)
        options |= {"tolerance": tolerance[rows], "free": free, "max_step": max_step}
        options["rounds"] = ROUNDS if theta else method.held_rounds
        return minimise(objective, points, pick(shares, rows), moments, **options)

    every, stand_in = np.arange(len(weights)), None
    if isinstance(starts, form) and _is_near_usual(method, objective, starts, shares):
        stand_in = lambda points, rows: method.around(points, (rows[0][:, 1], rows[1])).curvature  # type: ignore[misc]  # noqa: E731
    evaluations = 0
    for theta in (False, True) if has_model else (True,):
        ends = solve(starts, every, theta, stand_in=stand_in, progress=theta and progress)
        starts, evaluations = ends.parameters, evaluations + ends.evaluations
    ends = ends._replace(evaluations=evaluations)
    if stand_in is not None:
        problems = np.c_[weights, weights if method.sets is None else method.sets]
        ends = _confirmed(ends, problems, partial(solve, theta=True))
    found, starts = ends_of(ends), ends.parameters
    only = np.broadcast_to([0.0, 1.0], (len(weights), 2)), method.sets
    alone = inspect(objective, starts, only, moments).value
    return found, np.where(np.isnan(found.cost), np.nan, alone)


def _data_sets(moments: Any, method: str | None) -> tuple[list[Any], bool]:
    """With whether they were given as several: in a list, or on a first axis, as by `jax.vmap`."""
    require_numbers(moments, what="sweep")
    is_stacked = isinstance(moments, Moments) and np.ndim(moments.samples) > 0
    is_list = isinstance(moments, list | tuple)
    sets = unstack(on_host(moments)) if is_stacked else [*moments] if is_list else [moments]
    cure = f'get them from compute_moments(data, dt, method="{method or "likelihood"}")'
    if not sets or not all(isinstance(one_set, Moments | BinnedMoments) for one_set in sets):
        raise InputError(f"sweep takes moments, or a list of them; {cure}")
    if method not in (None, "likelihood" if isinstance(sets[0], Moments) else "direct"):
        raise InputError(f'method="{method}" needs moments of its own; {cure}')

    def shape(one_set: Any) -> tuple[int, ...]:
        if isinstance(one_set, Moments):
            return *one_set.products.shape, one_set.grid.order
        return one_set.sums.shape

    for k in (k for k, one_set in enumerate(sets) if shape(one_set) != shape(sets[0])):
        raise InputError(
            f"data set {k} differs from the first in its method, inertia, forcings, period or "
            "number of cells; compute all with the same options, and a count as `bins`"
        )
    return [
        on_host(one_set) if isinstance(one_set, Moments) else one_set for one_set in sets
    ], is_stacked or is_list


def _solve(
    methods: list[SweepMethod],
    terms: tuple[Term | None, Term | None],
    starts: list[PyTree],
    lambdas: Float[Array, " lambdas"],
    progress: bool | None,
) -> tuple[Ends, Float[Array, " rows"]]:
    """A row for each data set, start and λ. The published method takes its data sets one by one."""
    count, is_batch = count_starts(starts[0]), len(methods) > 1 and methods[0].form is Parameters
    size, found = sets_at_once() if is_batch else 1, []
    with progress_bar(
        "sweep", progress if len(methods) > 1 else False, len(methods), "sets"
    ) as bar:
        for first in range(0, len(methods), size):
            some, every = methods[first : first + size], joined(starts[first : first + size])
            chosen = DataSets(some, count * len(lambdas), size) if is_batch else some[0]
            every = pick(every, np.arange(len(some) * count).repeat(len(lambdas)))
            given: Any = every, np.tile(lambdas, len(some) * count), len(methods) == 1 and progress
            is_usual = terms == (None, None) and isinstance(every, chosen.form)
            found.append(chosen.solve(*given) if is_usual else _solve_users(chosen, *terms, *given))
            bar.update(len(some))
    return joined(found)


def sweep(
    moments: Any,
    thetas: Any = None,
    lambdas: Any = None,
    *,
    cost: Term | None = None,
    penalty: Term | None = None,
    starts: PyTree = None,
    method: str | None = None,
    scheme: str = "auto",
    noise: bool | None = None,
    progress: bool | None = None,
) -> Sweep:
    """Minimise cost + λ · penalty from every start, for every λ.

    All starts run in one compiled program, and one that fails spoils no other.

    Args:
        moments: From `compute_moments`, for either method, with any of its options. Or
            a list of them, each with as many cells: sensors, windows or bootstrap replicates. They
            run as one batch, under one scheme and one choice of `noise`.
        thetas: The θ of each start, which is the linear model with that θ unless `starts` are
            given. By default they spread from about a step to beyond the correlation length.
        lambdas: The weights. By default there is one, zero or barely above.
        cost: Your own function of (parameters, moments) that returns one number. By default, that
            in `jaxlangevin.costs` of the method for which the moments were computed.
        penalty: Likewise, for what λ multiplies.
        starts: One start, a list of them, or one tree with them on the first axis of its arrays. A
            start is the method's parameters, or any pytree that holds them beside your own.
        method: If given, the moments are checked to be for it.
        scheme: Of the usual likelihood and of `Sweep.model`. "auto" chooses from the moments; with
            your own cost it is "continuous".
        noise: Whether to fit measurement noise. By default it is chosen from the moments, or fitted
            in those of your `starts` that have some.
        progress: Show a progress bar. By default, only for long work on a terminal.

    Returns:
        Where each start ended, for each λ.

    Examples:
        >>> import jaxlangevin as jl
        >>> x = jl.examples.multiplicative.simulate(300_000, dt=0.1)
        >>> moments = jl.compute_moments(x, dt=0.1)
        >>> [f"{theta:.1g}" for theta in jl.sweep(moments, thetas=[0.3, 10]).theta[:, 0]]
        ['0.5', '5']
    """
    one_of("method", method, (None, "likelihood", "direct"))
    one_of("scheme", scheme, ("auto", *SCHEMES))
    one_of("noise", noise, (None, True, False))
    require_numbers(thetas, lambdas, what="sweep")
    sets, are_several = _data_sets(moments, method)
    thetas = None if thetas is None else _axis("thetas", thetas)
    noise = None if noise is None else bool(noise)
    methods = sweep_methods(sets, scheme, noise, cost is not None, starts is not None)
    chosen = methods[0]
    with np.errstate(all="ignore"):
        if starts is None:
            if thetas is None:
                thetas = np.median([method.usual_thetas() for method in methods], axis=0)
            each = [method.starts(thetas) for method in methods]
        else:
            each = [_given_starts(method, starts, thetas) for method in methods]
        count, begun = count_starts(each[0]), _find(each[0], chosen.form)
        usual = 0.0 if begun is None else np.median([method.usual_lambda for method in methods])
        lambdas = _axis("lambdas", usual if lambdas is None else lambdas)
        if (lambdas < 0).any():
            raise InputError(f"lambdas cannot be negative; got {lambdas[lambdas < 0][0]:g}")
        if len(sets) * count * len(lambdas) > MOST_STARTS:
            raise InputError(
                f"{len(sets):,} data sets × "
                * are_several
                + f"{count:,} starts × {len(lambdas):,} "
                f"lambdas pass the limit of {MOST_STARTS:,}; split the sweep"
            )
        ends, penalties = jax.tree.map(
            lambda a: a.reshape(len(sets), count, len(lambdas), *a.shape[1:]),
            _solve(methods, (cost, penalty), each, lambdas, progress),
        )
        theta = noise_sd = np.full(ends.cost.shape, np.nan)
        if (ended := _find(ends.parameters, chosen.form)) is not None:
            units = np.reshape([method.unit for method in methods], (-1, 1, 1))
            theta = np.exp(ended.log_theta) * units
            noise_sd = np.array(
                [method.noise_sd(pick(ended, k)) for k, method in enumerate(methods)]
            )
        if thetas is None:
            thetas = np.nan if begun is None else np.exp(begun.log_theta) * chosen.unit
    found = Sweep(
        chosen.scheme,
        thetas * np.ones(count),
        lambdas,
        ends.cost,
        penalties,
        theta,
        noise_sd,
        ends.status,
        ends.evaluations,
        ends.parameters,
        methods,
    )
    return found if are_several else found[0]
