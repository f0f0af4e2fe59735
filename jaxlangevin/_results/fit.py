"""The `Fit` that every method returns: what it holds, how it prints and how it is saved."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np

from .._analysis.components import HiddenPart, parts_of
from .._analysis.findings import Finding, codes_of
from .._analysis.forecasts import Forecast, forecast_of
from .._analysis.scores import Goodness, Scores, scores_of
from .._analysis.states import Fitted, States, states_of
from .._analysis.validation import Validation, validation_of
from .._base.archive import save_as
from .._base.errors import InputError, Untraceable, option, whole
from .._base.tracing import is_traced, require_numbers
from .._costs.kalman import Stepping
from .._estimate.posterior import Objective
from .._implied.answers import Answers
from .._implied.counting import record_of
from .._implied.ensemble import BUDGET
from .._implied.formula import Formula
from .._implied.passages import Passage
from .._implied.stable import StableStates
from .._implied.stationary import Barrier
from .._implied.subject import Subject
from .._likelihoods.periodogram import Periodogram
from .._model.drive import UNDRIVEN, named_forcings
from .._model.equation import MOST_VALUES, Model, driver_of, model_of, noise_of
from .._model.kicks import Bursts
from .._model.noise import Noise, White
from .._model.sensor import SHARP, Blur, Sensor
from .._model.shocks import HeavyShocks
from .._model.splines import ItoCurves
from .._model.traced import is_key
from .._moments.setting import PLAIN, Setting
from .._search.decisions import Decision
from .._series.source import Source
from .._series.views import excerpt
from .._uncertainty.curves import ProfileUncertainty, Uncertainty
from .._uncertainty.hypothesis import NO_HYPOTHESIS, Hypothesis
from .._uncertainty.posterior import normal_quantile
from .._uncertainty.variants import Band, Variants, rate_of
from .curve_rows import summary_rows
from .result import Result
from .rows import Row
from .saved import Alternative, Trace, fields_at, node_of

_NO_TRACE = Trace()
_UNSCORED = (
    "this fit has no log-likelihood: it was saved by an earlier release, or made from binned "
    "moments. Fit the series again, or sum the `log_density` of its `states`"
)


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Result):
    """A fitted model, with what is known of its errors.

    Everything is in the units of the data. Print it for a summary, and read its `verdict` and
    its `findings` before its numbers.

    Attributes:
        method: "likelihood", "direct" or "markov".
        scheme: "continuous", or "euler" for data that are Euler steps.
        theta: The correlation time of the OU part with the largest variance; 0 for a Markov model.
        noise_sd: The standard deviation of the measurement noise; 0 if none was fitted.
        dt: The step that was fitted.
        alternatives: Other minima, each with a `theta` and the `gap` in log-likelihood by which it
            is worse.
        findings: What limits the result, each a `Finding`.
        source: What was read: its `name`, `samples`, `gaps`, `tracks`, `notes` and `time_unit`.
        options: The arguments of the call.
        details: What the method chose or measured on the way.
        decisions: What the default method compared, and by how much each choice was made.
    """

    method: str
    scheme: str
    theta: float
    noise_sd: float
    dt: float
    alternatives: tuple[Alternative, ...]
    findings: tuple[Finding, ...]
    source: Source
    options: Mapping[str, Any]
    details: Mapping[str, Any]
    _curves: Any  # a pytree with `drift` and `diffusion` methods, for NumPy and JAX arrays
    _uncertainty: Uncertainty
    _noise: Noise | None = None  # unless `theta` says it all
    _blur: Blur = SHARP
    _periodogram: Periodogram | None = None
    _shocks: HeavyShocks | None = None  # unless they are normal
    _setting: Setting = PLAIN
    _record: Trace = _NO_TRACE
    decisions: tuple[Decision, ...] = ()
    _hypothesis: Hypothesis = NO_HYPOTHESIS
    _goodness: Goodness | None = None  # unless it was saved before format version 7

    @property
    def _source(self) -> Source:
        return self.source

    def _rows(self) -> list[Row]:
        return summary_rows(self)

    @property
    def _is_white(self) -> bool:
        """Whether θ is too short to resolve, so that the intensity stands in for D2."""
        return bool(self.theta) and "white-noise" in codes_of(self.findings)

    @property
    def bounds(self) -> tuple[float, float]:
        """The range of x that was fitted. Beyond it the curves are extrapolated."""
        return float(self.source.edges[0]), float(self.source.edges[-1])

    @property
    def period(self) -> float | None:
        """That of x, if it is an angle. The curves then repeat."""
        return self._setting.period

    def drift(self, x: Any) -> np.ndarray:
        """The drift D1: the velocity that X would have without noise.

        It is that at zero forcing, and averaged over any cycle. With inertia it is the force per
        mass: the acceleration of X at rest.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`.
        """
        return self._curves.drift(self._setting.traced(x))[()]

    def diffusion(self, x: Any) -> np.ndarray:
        """The diffusion D2: the square of the factor by which the noise Y moves X.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`.
        """
        return self._curves.diffusion(self._setting.traced(x))[()]

    def intensity(self, x: Any) -> np.ndarray:
        """D2 times Y's spectrum at zero: the D2 of the white noise that acts alike over long times.

        It is θ·D2 for one OU noise, and D2 itself for a Markov model.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`.
        """
        root = self._hidden.spectrum(np.zeros(())) ** 0.5  # D2 alone may overflow float32
        return (self._curves.amplitude(self._setting.traced(x))[()] * root) ** 2

    def _require_inertia(self) -> None:
        if not self._setting.inertia:
            raise InputError(f"this fit has no friction; it takes {option('inertia', True)}")

    def friction(self, x: Any) -> np.ndarray:
        """The friction γ of a fit with inertia: the rate at which a velocity would die away.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`. It is negative where the system feeds its own motion.
        """
        self._require_inertia()
        return self._curves.friction(self._setting.traced(x))[()]

    def friction_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of the `friction`.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        self._require_inertia()
        errors = self._uncertainty
        assert isinstance(errors, ProfileUncertainty)
        band = partial(errors.response_band, errors.basis.forcings)
        return _band(band, self._setting.placed(x), level)

    def response(self, name: str, x: Any) -> np.ndarray:
        """The response g: what one unit of a measured forcing adds to D1.

        Args:
            name: That of the forcing.
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`.
        """
        k, scale = (self._setting.drive or UNDRIVEN).place_of(name)
        return self._curves.responses(self._setting.traced(x))[..., k][()] / scale

    def response_band(self, name: str, x: Any, level: float = 0.95) -> Band:
        """The band of a `response`.

        Args:
            name: That of the forcing.
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        k, scale = (self._setting.drive or UNDRIVEN).place_of(name)
        assert isinstance(self._uncertainty, ProfileUncertainty)
        low, high = _band(
            partial(self._uncertainty.response_band, k), self._setting.placed(x), level
        )
        return low / scale, high / scale

    def cycle(self, t: Any, x: Any = None) -> np.ndarray:
        """What the cycles add to dX/dt.

        Args:
            t: Times after the record's first sample.
            x: Values of X, which broadcast against `t`; by default the median of the data.

        Returns:
            An array of their common shape.
        """
        if not (drive := self._setting.drive) or not drive.cycles:
            raise InputError(f"this fit has no cycle; it takes {option('cycle')}")
        require_numbers(t, x)
        t, x = np.broadcast_arrays(
            np.asarray(t, dtype=float), self.source.median if x is None else x
        )
        shapes = np.column_stack([s for c in drive.cycles for s in c.at(drive.origin + t.ravel())])
        responses = self._curves.responses(self._setting.placed(x.ravel()))[:, len(drive.names) :]
        return (shapes * responses).sum(axis=1).reshape(t.shape)[()]

    @property
    def _hidden(self) -> Noise:
        return self._noise or noise_of(self.theta) or White(0.0)

    @property
    def hidden(self) -> tuple[HiddenPart, ...]:
        """The parts of Y: any white one, the OU parts from fast to slow, then the oscillators."""
        return parts_of(self._hidden, self._uncertainty)

    @cached_property
    def _log_densities(self) -> np.ndarray | None:
        if (samples := self._record.samples) is None:
            return None
        is_line = self.method == "likelihood" and not self._setting.is_circle
        low, high = self.bounds
        room = high - low if is_line else np.inf  # beyond that, a sample was a gap to the fit
        with suppress(InputError):  # as where no run is long enough to undo a sensor's filter
            return samples.log_densities(self._fitted, (low - room, high + room))
        return None

    @cached_property
    def _record_digest(self) -> str | None:
        _, samples, _, scores = self._record
        return samples.digest() if samples else scores.record if scores else None

    @cached_property
    def _scores(self) -> Scores | None:
        if self._log_densities is None:
            return self._record.scores
        return scores_of(self._log_densities, str(self._record_digest))

    @property
    def log_likelihood(self) -> float:
        """The sum of the `log_density` that `states` gives the fitted samples, in the data's units.

        Of a record with more than 2,097,152 samples, it is that of so many. Of moments, it is
        theirs.
        """
        total = self._scores.sums.sum() if self._scores else self._goodness and self._goodness.total
        if total is None:
            raise InputError(_UNSCORED)
        return float(total)

    @property
    def degrees_of_freedom(self) -> float:
        """The number of fitted parameters. A spline counts for as many as its smoothing leaves."""
        if self._goodness is None:
            raise InputError(_UNSCORED)
        return self._goodness.degrees_of_freedom

    @property
    def aic(self) -> float:
        """Akaike's criterion, lower for a better fit. `compare` gives a gap in it an error."""
        return 2 * (self.degrees_of_freedom - self.log_likelihood)

    @property
    def objective(self) -> Objective:
        """The cost that the default method minimised, as a pure function: see `Objective`."""
        if self._record.objective is None:
            raise InputError(
                "only a fit of the default method has an objective, and only in the program that "
                "made it: it needs the data and your functions, which are not saved"
            )
        return self._record.objective

    @cached_property
    def model(self) -> Model:
        """The equation, without the sensor, ready to simulate."""
        bursts = self._shocks and Bursts(self._shocks, self.dt)
        return model_of(
            self._curves,
            self.theta,
            self.scheme,
            self.source.median,
            self._noise,
            bursts,
            self._setting.drive,
        )

    def simulate(
        self,
        n: int,
        seed: int = 0,
        *,
        paths: int | None = None,
        forcing: Any = None,
        progress: bool | None = None,
    ) -> np.ndarray:
        """A series as the sensor would record it: with its noise, exposure and filter.

        An angle is wrapped if the record was. A cycle begins at the phase at which the record did.

        Args:
            n: The samples in a path, at the step `dt`.
            seed: Of the random numbers.
            paths: The number of independent paths.
            forcing: For a fit with forcings: by name, at least `n` values at the step `dt`.
            progress: Show a progress bar. By default, only for long work on a terminal.

        Returns:
            An array of the shape (n,), or (paths, n).
        """
        if is_key(seed) or is_traced(seed, forcing):
            raise Untraceable("Fit.simulate, unlike fit.model.simulate,")
        settling = 8 * (len(self._blur.taps) - 1)
        n, model = whole("n", n, 1, MOST_VALUES), self.model
        if settling and (drive := model._drive):
            driver_of(drive, forcing, n, self.dt)  # a refusal counts the caller's own values
            model = replace(model, _drive=drive._replace(origin=drive.origin - settling * self.dt))
            forcing = {
                name: np.pad(np.ravel(s), (settling, 0), "edge")
                for name, s in named_forcings(forcing).items()
            }
        x = model.simulate(
            n + settling, self.dt, seed, paths=paths, forcing=forcing, progress=progress
        )
        noisy = Sensor(self.noise_sd).record(x, np.random.default_rng([int(seed), 2]))
        return self._setting.as_recorded(self._blur.applied(noisy)[..., settling:])

    def theta_interval(self, level: float = 0.95) -> tuple[float, float]:
        """The interval of θ, from the profile likelihood.

        Args:
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high); 0 or inf on a side where the data set no limit.

        Raises:
            InputError: The method has no θ, or no errors.
        """
        if isinstance(self._noise, White):
            raise InputError('hidden="white" has no θ to give limits for')
        return self._uncertainty.theta_interval(normal_quantile(level))

    def drift_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of D1, the uncertainty of θ included.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        return _band(self._uncertainty.drift_band, self._setting.placed(x), level)

    def diffusion_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of D2, the uncertainty of θ included. If θ is not resolved, it is open above.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        low, high = _band(self._uncertainty.diffusion_band, self._setting.placed(x), level)
        return low, high + np.inf if self._is_white else high

    def intensity_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of the `intensity`.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        return _band(self._uncertainty.intensity_band, self._setting.placed(x), level)

    @cached_property
    def _answers(self) -> Answers:
        bare = Variants([self.model])
        straightening = None
        if isinstance(self._uncertainty, ProfileUncertainty) and "smoothing" in self.details:
            weight = self.details["smoothing"][0] * self.source.counts.sum()
            straightening = partial(self._uncertainty.straightening, weight)
        subject = Subject(
            self._uncertainty.variants() or [bare],
            self.source,
            self.period if self._setting.is_circle else None,
            self.model._bursts,
            self.dt,
            self.options.get("seed", 0),
            straightening,
            getattr(self._uncertainty, "slack", (0.0,))[0],
        )
        return Answers(subject, self._setting, self._record.passages, self.findings)

    @property
    def stable_states(self) -> StableStates:
        """The stable zeros of D1 within the fitted range, by rising x.

        Each has its `x` and its recovery `rate`, a 95% interval for both, and a `certainty`, which
        allows for the passages between them. The tuple's `note` says if the density has its peaks
        elsewhere. With inertia each has a `frequency`, and the tuple has the `limit_cycles`.
        """
        return self._answers.states

    def potential(self, x: Any) -> np.ndarray:
        """−log of the stationary density of X, under the fitted noise.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`.
        """
        _warn(self._answers.notes)
        return self._answers.stationary.potential(self._setting.placed(x))[()]

    def potential_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of the `potential`.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        _warn(self._answers.notes)
        return _band(self._answers.stationary.potential_band, self._setting.placed(x), level)

    def density(self, x: Any) -> np.ndarray:
        """The stationary density of X, under the fitted noise and without the sensor.

        Args:
            x: Values of X: a number, or an array of any shape.

        Returns:
            An array shaped like `x`.
        """
        return np.exp(-self.potential(x))

    def density_band(self, x: Any, level: float = 0.95) -> Band:
        """The band of the `density`.

        Args:
            x: Values of X: a number, or an array of any shape.
            level: The probability that the interval is meant to hold.

        Returns:
            (low, high), each shaped like `x`. The band holds for each x alone.
        """
        low, high = self.potential_band(x, level)
        with np.errstate(over="ignore"):
            return np.exp(-high), np.exp(-low)

    def barrier(self, a: float, b: float, level: float = 0.95) -> Barrier:
        """The rise of the potential from the bottom of a well to its highest place on a way.

        Args:
            a: A value of X within the well.
            b: Where the way leads.
            level: The probability that the interval is meant to hold.

        Returns:
            Its `height`, the `interval` of that, and the place `x`.
        """
        barrier = self._answers.barrier(a, b, level)
        _warn(self._answers.notes)
        return barrier

    def passage_time(
        self, a: float, b: float, level: float = 0.95, *, budget: int = BUDGET, data: Any = None
    ) -> Passage:
        """The time from when X reaches `a`, having last been at `b`, until it reaches `b`.

        Args:
            a: The start, as a value of X.
            b: The goal. On a circle either way round counts, and a + period is one whole turn.
            level: The probability that the interval is meant to hold.
            budget: The most steps of a simulation. If they hold under 100 passages, the result is a
                lower bound, with a warning.
            data: A series at the fitted step in which to count passages; by default the fitted one.
                A loaded fit knows only its counts between neighbouring states.

        Returns:
            The `mean` and its `interval`, the distribution, and the passages `counted` in the data.
        """
        record = None
        if data is not None:
            record = record_of(excerpt(self._fitted.series(data, None)[0]), self._setting.period)
        passage = self._answers.passage(a, b, level, budget, record)
        _warn(passage.notes)
        return passage

    def formula(self) -> Formula:
        """The sparsest polynomials for D1 and D2 that the errors allow; on a circle, Fourier sums.

        Returns:
            `drift` and `diffusion`: each prints, is callable, and has `terms`, `errors` and
            `latex`. It is None if no short formula fits.
        """
        return self._answers.formula

    def __getstate__(self) -> dict[str, Any]:
        """As a saved fit does, it leaves out the samples and the caller's functions."""
        state = {field.name: getattr(self, field.name) for field in fields(self)}
        return state | {"_record": Trace(self._record.passages, scores=self._scores)}

    @property
    def _fitted(self) -> Fitted:
        edges, details = self.source.edges, self.details
        drive, middles = self._setting.drive, (edges[1:] + edges[:-1]) / 2
        drift = self._curves.drift(edges, 0 * drive.rest) if drive else self.drift(edges)
        flow, stepping = 0.0, None
        if self._setting.is_circle:
            u = (drift[1:] + drift[:-1]) / 2 / np.sqrt(self.diffusion(middles))
            flow = float(np.average(u, weights=self.source.counts))
        if "kalman_substeps" in details:
            settings = int(details["kalman_substeps"]), bool(details["kalman_guided"])
            stepping = Stepping(*settings, order=int(self._setting.domain.order))
        return Fitted(
            model=self.model,
            curves=self._curves.splines if isinstance(self._curves, ItoCurves) else self._curves,
            noise=self._noise or noise_of(self.theta),
            sensor=Sensor(self.noise_sd),
            blur=self._blur,
            dt=self.dt,
            stride=self.options.get("stride", 1),
            rate=rate_of(self.model, self.source, drift),
            stepping=stepping,
            setting=self._setting,
            flow=flow,
            exposure=self.options.get("exposure") or 0.0,
            swing=self._answers.subject.swing,
        )

    def states(self, data: Any, dt: Any = None, *, forcing: Any = None) -> States:
        """The denoised X, the hidden Y, its strength and the residuals of `data` under this model.

        With inertia they include the `velocity`.

        Args:
            data: Any series, in the forms that `fit` takes. A fit with a `stride` that holds for
                its own step only reads every so-many-th step of it, and gives NaN for the others.
            dt: Its step. A bare array has that of the series that was given to `fit`.
            forcing: The forcings beside `data`, by name, if the fit has any.

        Returns:
            Arrays that line up with the samples.
        """
        fitted = self._fitted
        return states_of(fitted, *fitted.bound(data, dt, forcing))

    def forecast(
        self,
        data: Any,
        steps: int,
        *,
        dt: Any = None,
        forcing: Any = None,
        paths: int = 1000,
        seed: int = 0,
    ) -> Forecast:
        """An ensemble of the next measurements after the last valid sample of `data`.

        Args:
            data: The series so far, as for `states`.
            steps: How far to look ahead: in the data's steps, or the fit's if it has no other.
            dt: Its step. A bare array has that of the series that was given to `fit`.
            forcing: As for `states`, and going on for those steps.
            paths: The size of the ensemble.
            seed: Of its random numbers.

        Returns:
            The `ensemble` of futures, their `times`, and `quantiles`.
        """
        forecast = forecast_of(self._fitted, data, dt, forcing, steps, paths, seed)
        return replace(forecast, time_unit=self.source.time_unit)

    def validate(
        self, data: Any, dt: Any = None, *, forcing: Any = None, lags: Any = (1,), seed: int = 0
    ) -> Validation:
        """The pdf, increment pdfs and ACF of `data`, beside those of a simulation of this fit.

        Args:
            data: A series, as for `states`. It is thinned by the `stride` of the fit.
            dt: Its step. A bare array has that of the series that was given to `fit`.
            forcing: The forcings beside `data`, by name, if the fit has any.
            lags: The steps over which increments are taken.
            seed: Of the simulation.

        Returns:
            Each statistic of both, and the `distances` between them.
        """
        series = (fitted := self._fitted).bound(data, dt, forcing)[1]
        return replace(validation_of(fitted, series, lags, seed), time_unit=self.source.time_unit)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the fit to a file, which `load` opens again in any later release.

        Args:
            path: The file. One that is there is replaced.
        """
        reopen = partial(fields_at, curves=type(self._curves), uncertainty=type(self._uncertainty))
        # A fit saved again still names the release that computed it.
        save_as("fit", partial(node_of, self), reopen, path, self.details.get("package_version"))


def _warn(notes: tuple[str, ...]) -> None:
    for note in notes:
        warnings.warn(note, stacklevel=3)


def _band(band: Callable[[np.ndarray, float], Band], x: Any, level: float) -> Band:
    x = np.asarray(x, dtype=float)
    low, high = band(x.ravel(), normal_quantile(level))
    return low.reshape(x.shape)[()], high.reshape(x.shape)[()]
