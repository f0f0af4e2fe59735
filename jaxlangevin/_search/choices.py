"""What the caller has settled, and which of the things left open a model has."""

from collections import Counter
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Array
from .._base.errors import InputError, counted, one_of, option, plain, positive
from .._base.trees import layout_of
from .._model.constraint import Constraint
from .._model.equation import SCHEMES
from .._model.mixture import MOST
from .._model.noise import LOG_THETA_RANGE, Noise, White
from .._model.params import Params
from .._model.sensor import SensorSpec, sensor_spec_of


class Choices(NamedTuple):
    """None leaves a choice to the data."""

    scheme: str | None = None
    noise: bool | float | None = None  # whether to fit it, or its known standard deviation
    smoothing: Float[Array, " W"] | None = None  # λ for the drift, the diffusion and each response
    theta_start: float | None = None  # in steps
    kalman: bool | None = None
    seed: int = 0
    hidden: tuple[str, ...] | Noise | None = None  # the kinds of its parts, or a noise of one form
    sensor_spec: SensorSpec = SensorSpec()
    shocks: str | None = None
    calibrate: bool = True
    filters: bool = True  # whether a search for the noise may fit the sensor a filter
    constraint: Constraint | None = None  # any formulas, and a θ that is held
    plainest: str = "ou"  # the noise that stays unless the data reject it
    knows_exposure: bool = False  # whether the `sensor_spec` has one that was given, if only as 0

    @property
    def needs_spectra(self) -> bool:
        """The lags hold only the first order under one OU noise."""
        is_lagged = self.plainest == "ou" and self.hidden in (None, ("ou",))
        return not is_lagged or self.sensor_spec != SensorSpec()

    def with_inertia(self) -> "Choices":
        """A θ that is held or started from is that of a coloured part."""
        if self.scheme == "euler":
            raise InputError('inertia cannot be combined with scheme="euler"')
        plainest = "white" if self.theta_start is None else "coloured"
        return self._replace(scheme="continuous", plainest=plainest)

    def spec_of(self, params: Params) -> "Spec":
        """Measurement noise counts twice. A white part does much the same, without a filter."""
        kinds = tuple(sorted(term.kind for term in params.noise.terms()))
        fits_noise = bool(params.sensor.sd) and (self.noise is None or self.noise is True)
        terms = 0 if params.sensor.filter is None else int(np.count_nonzero(params.sensor.filter))
        of_noise = int(layout_of(params.noise).flatten(params.noise.free_mask()).sum())
        size, is_plain = 1 + of_noise + 2 * fits_noise + terms, kinds == (self.plainest,)
        return Spec(kinds, fits_noise, terms, size, is_plain and not terms)

    def lacking(self, spec: "Spec") -> list[str]:
        """The parts that were asked for, and that a model does not have yet."""
        wanted = Counter(self.hidden if isinstance(self.hidden, tuple) else ())
        return sorted((wanted - Counter(spec.kinds)).elements(), reverse=True)


class Spec(NamedTuple):
    """The form of a model, whatever its numbers."""

    kinds: tuple[str, ...]
    fits_noise: bool
    filter_terms: int
    size: int  # the parameters of all three, with D2's level
    is_plain: bool  # whether it has only the plainest noise, and perhaps the sensor's

    @property
    def is_sum(self) -> bool:
        return len(self.kinds) > 1

    def __str__(self) -> str:
        noise = ["measurement noise"] if self.fits_noise else []
        terms = [f"a filter of {counted(self.filter_terms, 'term')}"] if self.filter_terms else []
        return " + ".join([*self.kinds, *noise, *terms])


def _read_hidden(hidden: Any) -> tuple[str, ...] | Noise | None:
    if isinstance(hidden, Noise):
        return hidden
    if isinstance(hidden, str) and hidden == "auto":
        return None
    kinds = tuple(hidden) if isinstance(hidden, list | tuple) else (hidden,)
    if not kinds or not all(isinstance(kind, str) and kind in MOST for kind in kinds):
        raise InputError(
            'hidden must be "auto", one of "white", "ou" and "oscillator", or a list of those '
            f"three; got {plain(repr(hidden))}"
        )
    for kind in Counter(kinds) - MOST:
        raise InputError(
            f'hidden may have at most {counted(MOST[kind], "part")} of the kind "{kind}"'
        )
    return White(0.0) if kinds == ("white",) else kinds


def read_noise(noise: Any) -> bool | float | None:
    if noise is None:
        return None
    is_flag = isinstance(noise, bool | np.bool_) or (np.ndim(noise) == 0 and noise == 0)
    return bool(noise) if is_flag else positive("noise", noise)


def read_choices(options: Mapping[str, Any], dt: float, responses: int = 0) -> Choices:
    one_of("scheme", options["scheme"], ("auto", *SCHEMES))
    noise, smoothing, start = (
        read_noise(options["noise"]),
        options["smoothing"],
        options["theta_start"],
    )
    if smoothing is not None:
        pair = smoothing if np.shape(smoothing) == (2,) else (smoothing, smoothing)
        smoothing = np.array([0.0 if np.all(s == 0) else positive("smoothing", s) for s in pair])
        smoothing = smoothing[[0, 1, *[0] * responses]]  # a response is held as the drift is
    scheme = None if options["scheme"] == "auto" else options["scheme"]
    start = None if start is None else positive("theta_start", start) / dt
    if options["theta"] is not None:
        if start is not None:
            raise InputError("theta holds θ and theta_start only begins there; give one of them")
        start = positive("theta", options["theta"]) / dt
        if not LOG_THETA_RANGE[0] <= np.log(start) <= LOG_THETA_RANGE[1]:
            raise InputError(
                f"theta is {start:.3g} steps, and must be from 0.02 to 1e7; give it in the unit of "
                f"dt. For no memory, give {option('hidden', 'white')}"
            )
    one_of("kalman", kalman := options["kalman"], (None, True, False))
    kalman = None if kalman is None else bool(kalman)
    hidden = _read_hidden(options["hidden"])
    if options["theta"] is not None and isinstance(hidden, White):
        raise InputError('hidden="white" has no θ to hold')
    sensor_spec = sensor_spec_of(options["exposure"], options["max_frequency"], dt)
    one_of("shocks", options["shocks"], ("auto", "normal", "heavy"))
    shocks = None if options["shocks"] == "auto" else options["shocks"]
    one_of("calibrate", calibrate := options["calibrate"], (True, False))
    choices = Choices(
        scheme,
        noise,
        smoothing,
        start,
        kalman,
        options["seed"],
        hidden,
        sensor_spec,
        shocks,
        bool(calibrate),
        knows_exposure=options["exposure"] is not None,
    )
    if options.get("inertia"):
        return choices.with_inertia()
    if scheme == "euler" and choices.needs_spectra:
        raise InputError(
            "Euler steps have one OU noise, and no exposure or max_frequency; "
            'use scheme="continuous"'
        )
    return choices
