"""The exact law over a step of the noises of two variables, whose first parts share their kicks."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from .._base.arrays import Array, Scalar, namespace
from .mixture import Mixture
from .noise import Noise, Slots, StepLaw


def _block_diagonal(blocks: list[Float[Array, "i j"]]) -> Float[Array, "I J"]:
    xp, ends = namespace(blocks), np.cumsum([block.shape[1] for block in blocks])
    widths = (
        (end - block.shape[1], ends[-1] - end) for block, end in zip(blocks, ends, strict=True)
    )
    return xp.concatenate([xp.pad(b, ((0, 0), w)) for b, w in zip(blocks, widths, strict=True)])


def _mean_decay(r: Complex[Array, "*n"]) -> Complex[Array, "*n"]:
    """∫ exp(−r s) ds from 0 to 1."""
    xp = namespace(r)
    safe = xp.where(r == 0, 1, r)
    return xp.where(r == 0, 1, -xp.expm1(-safe) / safe)


class Component(NamedTuple):
    """One variable's Y, and where the shared kicks enter its state."""

    noise: Mixture
    coloured: Scalar  # 0 stands for white noise of spectrum 1, whatever the `noise` is
    rate: Complex[Array, ""]  # of the first part: 1/θ + 2πi/period
    entries: Complex[Array, " d"]  # 1 at the real part of its state, and −i at any imaginary part

    def law(self, step: Scalar) -> StepLaw:
        law, share = self.noise.law(step), self.coloured
        return law._replace(
            mean_gain=share * law.mean_gain,
            mean_variance=share * law.mean_variance + (1 - share) / step,
            covariance=share * law.covariance,
            tilt=share * law.tilt,
        )

    def response(self, step: Scalar) -> tuple[Complex[Array, "d+1 3"], Complex[Array, "3"]]:
        """Of S and Ȳ to a shared kick, a share s of the step before its end: Σ_j c_j exp(−r_j s).

        It returns the c and the r.
        """
        xp, r = namespace(self, step), self.rate * step
        size = self.coloured * r.real**0.5
        r = xp.where(xp.abs(r) < 1e-5, 1e-5, r)  # a slower decay is lost to rounding below
        in_mean = size * (self.noise.readout() @ self.entries.real) / r
        decaying = xp.concatenate([size * self.entries, -in_mean[None]]) / 2
        lasting = np.eye(len(decaying))[-1] * (in_mean.real + (1 - self.coloured) / step**0.5)
        return xp.stack([decaying, decaying.conj(), lasting], axis=1), xp.stack(
            [r, r.conj(), 0 * r]
        )


def component_of(noise: Mixture, coloured: Scalar, slots: Slots) -> Component:
    """With a state of these `slots`, for a `noise` that is padded."""
    xp = namespace(noise)
    is_first: Bool[Array, " k"] = noise.kept_in(slots) == 0
    narrowed = noise.narrowed(slots)
    rate = xp.exp(-noise.log_theta) * (1 + 1j * xp.exp(noise.log_turns[0]))
    return Component(
        narrowed, coloured, rate, narrowed.as_state(xp.outer(is_first, np.array([1, -1j])))
    )


class PairState(NamedTuple):
    """A `Pair` as a filter or a simulator reads it. The state S is that of the first variable's
    noise, then the second's, then the driver's. The pushes are the `loads` times those three.
    """

    components: tuple[Component, Component]
    driver: Noise
    correlation: Scalar
    loads: Float[Array, "2 3"]
    pair: Any  # the `Pair` itself, for its spectrum

    def _shared(self, step: Scalar) -> Float[Array, "d+1 d+1"]:
        """The covariance of the first component's S and Ȳ with the second's."""
        (first, first_rates), (second, second_rates) = (c.response(step) for c in self.components)
        integrals = _mean_decay(first_rates[:, None] + second_rates[None])
        return self.correlation * (first @ integrals @ second.T).real

    def _of_white_moments(self, step: Scalar) -> Float[Array, "2 D+2"]:
        """The covariance of the pushes' first moments with S and the mean pushes, as far as it is
        due to a white noise that shares its kicks with the other.
        """
        xp, rows = namespace(self, step), []
        for k, component in enumerate(self.components):
            weights, r = self.components[1 - k].response(step)
            safe = xp.where(r == 0, 1, r)
            integrals = xp.where(r == 0, 0, _mean_decay(r) * (0.5 - 1 / safe) + xp.exp(-r) / safe)
            row = (
                (1 - component.coloured) * self.correlation * (weights @ integrals).real / step**0.5
            )
            size = len(row) - 1
            of_state = xp.pad(row[:-1], ((1 - k) * size, k * size + 1))
            rows.append(xp.concatenate([of_state, row[-1] * self.loads[:, 1 - k]]))
        return self.loads[:, :2] @ xp.stack(rows)

    def unmixed_law(self, step: Scalar) -> StepLaw:
        """With a row for the mean of each of the three noises."""
        xp = namespace(self, step)
        laws = [part.law(step) for part in (*self.components, self.driver)]
        shared, size = self._shared(step), len(laws[0].change)

        def rows(name: str) -> Float[Array, "3 D"]:
            return _block_diagonal([getattr(law, name)[None] for law in laws])

        def placed(block: Array, row: int, column: int, like: Array) -> Array:
            before = np.array([row, column])
            return xp.pad(block, np.c_[before, np.array(like.shape) - before - block.shape])

        ends = _block_diagonal([law.end_covariance for law in laws])
        means, between = xp.diag(xp.stack([law.mean_variance for law in laws])), rows("covariance")
        of_ends = placed(shared[:-1, :-1], 0, size, ends)
        of_means = placed(shared[-1:, -1:], 0, 1, means)
        between += placed(shared[-1:, :-1], 0, size, between) + placed(
            shared[:-1, -1:].T, 1, 0, between
        )
        return StepLaw(
            change=_block_diagonal([law.change for law in laws]),
            mean_gain=rows("mean_gain"),
            end_covariance=ends + of_ends + of_ends.T,
            mean_variance=means + of_means + of_means.T,
            covariance=between,
            tilt=rows("tilt"),
        )

    def law(self, step: Scalar) -> StepLaw:
        """With a row for the mean push on each variable."""
        law, loads = self.unmixed_law(step), self.loads
        return law._replace(
            mean_gain=loads @ law.mean_gain,
            mean_variance=loads @ law.mean_variance @ loads.T,
            covariance=loads @ law.covariance,
            tilt=loads @ law.tilt,
            moment_covariance=self._of_white_moments(step),
        )

    def spectrum(self, omega: Scalar) -> Float[Array, "2 2"]:
        """The real part of the pushes' cross-spectrum."""
        return self.pair.spectrum(omega).real

    @property
    def size(self) -> int:
        return 2 * len(self.components[0].entries) + 1
