"""Does the search find the best minimum? python benchmarks/truth.py FIRST LAST

For each of the trials, the likelihood on which the default fit ended is minimised again, from the
true equation. The gap is in penalised log-likelihood, and positive where the search missed.
"""

import sys

import numpy as np
import trials

from jaxlangevin import _default
from jaxlangevin._base.trees import stack
from jaxlangevin._estimate import estimator
from jaxlangevin._model.mixture import mixture_of
from jaxlangevin._model.noise import Term
from jaxlangevin._model.sensor import Sensor
from jaxlangevin._model.splines import Splines
from jaxlangevin._search.select import descend

LIMIT, SHARE = 12, 0.95
SEEN = {}


def watch(module, name):
    """Keep what a step of the estimator returns."""
    function = getattr(module, name)

    def watched(*arguments):
        SEEN[name] = function(*arguments)
        return SEEN[name]

    setattr(module, name, watched)


def true_start(truth, like, basis, dt):
    """In steps and in spans of the knots. White noise is an OU part far below a step."""
    step = dt / truth.clock
    terms = [
        Term(t / step, 2 * np.pi / (w * step) if w else np.inf, 2 * v) for t, v, w in truth.parts
    ]
    if truth.white:
        white = truth.white / step
        terms.append(Term(0.0, np.inf, white) if terms else Term(0.05, np.inf, white / 0.05))
    x = (basis.knots[0] + basis.span * basis.sites) / truth.size - truth.offset
    unit, power = truth.size * step / basis.span, sum(t.weight for t in terms if t.theta)
    log_h = -np.log(unit * power**0.5) - truth.tilt * np.tanh(x)
    of_h = (log_h[1:] + log_h[:-1]) / 2
    velocity = unit * trials.drift(truth.c, x) * np.exp(log_h - of_h.mean())
    sensor = Sensor(truth.noise * truth.size / basis.span)
    return like._replace(
        noise=mixture_of(terms, padded=True), sensor=sensor, splines=Splines(of_h, velocity)
    )


def holding(found, proposal):
    """The likelihood of the fit, or the nearest one that can hold the true noise as well."""
    likelihood = found.best.likelihood
    return proposal.spectra if likelihood.name == "moments" else likelihood


def gap(seed):
    trial, (found, proposal) = trials.draw(seed), (SEEN["estimate"], SEEN["propose"])
    best, moments = found.best, found.moments
    start = true_start(trial.truth, best.params, moments.grid, float(moments.dt))
    likelihood = holding(found, proposal)
    starts = stack(map(likelihood.adopted, (best.params, start)))
    weights = np.tile(best.weights, (2, 1))

    ends = descend(likelihood, starts, weights, starts.sensor.sd != 0, 0.05 / likelihood.count)
    return (ends.value[0] - ends.value[1]) * likelihood.count


def main():
    watch(_default, "estimate")
    watch(estimator, "propose")
    outcomes, gaps = [], []
    for seed in range(int(sys.argv[1]), int(sys.argv[2]) + 1):
        SEEN.clear()
        outcomes.append(trials.run(seed))
        gaps.append(gap(seed) if "estimate" in SEEN else np.inf)
        if "estimate" in SEEN:
            best = SEEN["estimate"].best
            print(f"    {best.spec}, on {best.likelihood.name}; gap {gaps[-1]:.1f}", flush=True)
    trials.report(outcomes)
    print(f"within {LIMIT} of the true start: {(share := np.mean(np.less(gaps, LIMIT))):.3f}")
    return int(share < SHARE)


if __name__ == "__main__":
    sys.exit(main())
