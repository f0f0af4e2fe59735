"""The result of a sweep."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._errors import InputError
from .._model.equation import Model


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """Where each start ended. The arrays have a row for each of `thetas`, a column for each λ.

    `cost` is the minimised cost with its penalty, and `penalty` is what λ multiplies in it.
    `status` is "converged", "step-limit", "stalled" or "not-finite"; a start that was not finite
    has NaN for its `cost` and `theta`. `parameters` are those of the cost in `jaxlangevin.costs`.
    """

    scheme: str
    thetas: np.ndarray
    lambdas: np.ndarray
    cost: np.ndarray
    penalty: np.ndarray
    theta: np.ndarray
    noise_sd: np.ndarray
    status: np.ndarray
    evaluations: np.ndarray
    parameters: Any
    _model: Callable[[int, int], Model] = field(repr=False)

    def model(self, start: int, weight: int = 0) -> Model:
        """The model at which start number `start` ended, for λ number `weight`."""
        if self.status[start, weight] == "not-finite":
            raise InputError("that start was not finite, so it has no model")
        return self._model(start, weight)

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        ends = ", ".join(f"{count} {name}" for name, count in zip(names, counts, strict=True))
        size = f"{len(self.thetas)} starts × {len(self.lambdas)} λ"
        return f"Sweep({size}, {self.scheme} scheme: {ends})"
