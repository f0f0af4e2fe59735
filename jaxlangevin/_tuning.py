"""Every tuned number of the default estimator, with its reason.

Gaps and tolerances are in log-likelihood, and a rate is |D1′|·dt. Sizes of batches, which change no
result, stand beside the code that they serve.
"""

from typing import Any

# Choosing between models

PARAMETER_PENALTY = 4.0
"""On the log evidence, for each parameter. An idle one gains as much in about one record of 300."""
TIE = 4.5
"""The gap within which a faster noise is preferred: a likelihood ratio of about 100."""
LEVEL = 0.5
"""The gap within which two models fit about as well: one unit of χ²."""
OPEN_GAP = 2.0
"""In standard errors. Intervals span a minimum that is no further behind."""
CONTENDING = 32.0
"""A candidate that is further behind does not win under other smoothing or another likelihood."""
SWING = 0.2
"""By how much a move must correlate against the next but one, for a record to ring. Under a linear
drift and white noise that is at most 1/8."""
FLAT_ERROR = 5.0
"""The standard error of log D2 beyond which a fit has no errors: eight decades within its band."""
HOPEFUL = 12.0
"""A start that is foreseen to end further behind can neither win nor widen a band."""
SHARP_THETA = 0.05
"""The standard error of log θ below which its profile is not traced: it bends by a tenth of one."""
MOST_CONTENDERS = 3
"""Each costs a fit on the samples. Three hold θ, its mirror image and one other form."""
SAME_BASIN = 0.15
"""In log θ. Starts that meet in one minimum end far closer, and mirror images this close merge."""
TRIFLING_GAIN = 0.003
"""A sample, of heavy shocks: that of a kurtosis of 3.4, or of a strength that wanders by 5%."""
CHANCE, TRIFLE = 4.0, 1.2
"""A variance is off if it lies so many standard errors beyond this factor, at which an interval is
10% too narrow. Some twenty variances are tried, hence the many standard errors."""
BLOCKS = 48
"""A record is cut into so many to measure a scatter: that gives it to 10%, and leaves them long."""
FEWEST_WINDOWS = 100
"""Some three for each parameter. Without windows, twice as many scored samples are asked for."""

# A user's formula

REJECTION = 0.01
"""The chance with which the data reject a true formula, or a true θ that was held."""
DEPARTURES = (1, 2, 4, 8)
"""The numbers of smoothest departures from a formula that are tested together. Rougher ones live in
the tails, where a few samples make a score far from normal."""
SPLINE_ERROR = 0.004
"""The share of a curve by which a spline may miss it at each place, however long the record."""

# Euler steps

FEWEST_EULER_STEPS = 1.5
"""In a θ. At one step Euler's Y is white, and so mimics any series without memory."""
MOST_TIES = 0.1
"""The share of samples equal to the one before, above which rounding is no longer white noise."""
EULER_SLACK = 0.05
"""Of the noise's share of the variance, the filters' own error a sample; and of what Euler steps
gain, the share that the splines' error may leave in the residuals."""

# Starts

THETA_STARTS, PEAK_STARTS = 8, 3
"""The time scales at which one part starts, and the frequencies at which an oscillator does."""
GRID_RATES, MOST_STARTS = 10, 48
"""The drift's rates on the grid; and of all forms at all rates, the most hopeful that are run."""
WEAKEST_PART = 0.03
"""In a start, the share of the spectrum that each part makes somewhere. At 0 it cannot move."""
FASTER_DRIFT = 2.0
"""The factor on the drift's rate, where a slow part is tried in the place of its relaxation."""
PILOT_STRENGTH = 2.0
"""λ times the number of samples while minima are sought: just enough to hold empty cells."""
FORMULA_STARTS = 48
"""Of the parameters of a formula; fewer if it has more than eight."""
FORMULA_TOLERANCE = 1e-5
"""The gain that is not worth a step, over the cube of the number of those parameters."""
FIRST_NOISE_SHARE, FIRST_FILTER_TERM = 0.3, 0.2
"""Where measurement noise and a filter are set free. At zero the cost's gradient in them is 0."""
TRACE_NOISE_SHARE = 1e-4
"""In a user's start: enough for a gradient, and too little to bias a fit that holds it."""
FILTER_ORDERS = (2, 4, 8)
"""The numbers of terms that a sensor's filter may have."""
VOLATILITY_STARTS = ((30.0,), (8.0, 300.0))
"""The times, in steps, from which one log volatility and two are sought."""
MOMENT_TOLERANCES = (1e-4, 0.02, 1e-6)
"""A sample, while the noise is held; in all, while searching; and for what is reported."""
SAMPLE_TOLERANCES = (1e-2, 0.5, 0.05)
"""The same, where each step is dear. Along a ridge the information foresees too little gain."""
MOST_SOFTENING = 30.0
"""Of λ on the samples. What a search leaves of the gradient passes for signal in empty cells."""
DRAWS = (256, 512)
"""Of lanes under random signs, for an information that guides steps, and one that gives errors."""
NEAR = (0.02, 0.002)
"""A sample, the divergence between two models within which those two are kept."""

# The bias of the moments, and the range of the filters

STEP_BIAS, NOISE_BIAS, BRIDGE_BIAS, EDGE_BIAS = 0.1, 1 / 3, 2.0, 0.5
"""The relative error of a moment fit, as measured on the benchmarks' systems, over: the squared
rate; the noise's variance over the signal's, in second differences; the share of samples that are
interpolated; and the share within a memory of an edge."""
FAIR_SHARE = 0.5
"""A bias of this many standard errors adds an eighth to the RMS error."""
COARSE_RATE = 0.4
"""That at which one step stops being short: the trapezoid rule errs by 1.6%, as the filters do."""
LOST_RATE = 0.95
"""That at which one step, of that rule or of a filter, stops standing for the equation."""
UNEVEN_SLACK, EDGE_SLACK = 0.03, 0.3
"""By how much whitened spectra may misjudge a model far from their pilot: a sample, for each unit
of the steps' relative spread; and for each beginning of a track."""
BLUR_THETAS = (0.1, 1.0)
"""In steps, those of an OU part that may be the sensor's exposure. A full one gives about 0.4."""
DEEP_FALL = 20
"""Of the spectrum, behind a steep filter. A full exposure lowers it less than half as much."""
LEAST_GAIN = 1e-3
"""In power, of a filter that is to be undone. The spectra's leakage lies some ten times lower."""
HEAVY_KNOTS = 4.0
"""The kurtosis from which the knots allow for heavy shocks."""

# The prior

GAIN_STIFFNESS = 4.0
"""The factor on the first differences of a response or a friction, in its penalty."""
LOG_H_RANGE = 8.0
"""A wall keeps log h this near its mean; in empty cells it would run on until sums cancel."""
WALL = 1e-3
"""Against a cost a sample this stops a start that drifts on a flat, and no other."""
FEWEST_VOLATILITY_TIMES = 30
"""Times that the strength must have had to wander. A slower one would not average out."""
LONGEST_CORRECTION = 0.25
"""Of the move that undoes the penalty's pull, as a share of the optimiser's longest step."""

# Heavy shocks

VARIANCE_TOLERANCE = 0.02
"""By how much the model's variance may differ from the record's, at a penalty of ½. Left free it
would rest on the far tail of the strength, which no record shows."""
CORRELATION_TOLERANCE = 2.0
"""The same of the errors' correlations, times sqrt(N): about their error under heavy shocks."""
WILDEST = 30.0
"""In foreseen standard deviations. An error beyond it counts as no more towards the variance."""

# Calibration

MISMATCH = 0.05
"""The share of the probability that a simulation may have on the wrong side of a quantile."""
VARIANCE_MISMATCH = 1.35
"""The factor on a variance of increments that counts as much."""
PATHS, PATH_STEPS, CALIBRATION_TRIES = 64, 2**13, 8
"""Simulations of this size show those mismatches to about a fifth."""

# Two variables

PLANE_CELLS = 6
"""Along each side. They follow three wells in a row, and the work grows with their fourth power."""
FEWEST_JOINT = 500
"""Samples of two variables: some two for each coefficient. A formula for the drift needs fewer."""
PLANE_STIFFNESS = (2.0, 10.0)
"""Factors on the terms of the penalties, and on the drift's differences. With them the smoothing
weights reach from a free surface to a polynomial."""
PLANE_TOLERANCES = (1e-2, 0.05, 1e-3)
"""As `MOMENT_TOLERANCES`, for scoring steps in all coefficients of a field."""
MOST_PILOTS = 2
"""A wrong pilot takes one round to leave, and a second shows that nothing else is better."""
FIRST_SHARED, FIRST_TURN, FIRST_DELAY = 1e-3, 0.7, 0.3
"""Where these are set free: the correlation of two noises, the angle between two that are mixed,
and a delay in steps."""
PLANE_DEPARTURES = (2, 6, 14, 24)
"""`DEPARTURES` for a field. A linear one lacks 14 terms up to the third degree."""

# Forcings and cycles

DELAY_ERROR = 0.12
"""In steps. The regression that finds a delay takes Euler steps, and so errs by up to this much."""
FEWEST_CYCLE_STEPS = 2.5
"""In a cycle, and in one of its harmonics: a little above Nyquist's two."""
HARMONIC_PENALTY = 3.0
"""In χ² of two degrees of freedom. A false harmonic costs little, and steps have many weak ones."""
SWELL_HARMONICS = (8, 16, 32, 64)
"""Those tried for a swell. With fewer, a size for each turn would take much of the noise."""
LEAST_ECHO = 0.05
"""The harmonics' correlation from turn to turn, below which a swell is not worth a forcing."""

TREND_PRIOR: dict[str, Any] = {
    "rate": (10.0, 3.0, 0.3, 0.1),
    "theta": (1.5, 1.5, 0.35, 0.25),
    "intensity": (30.0, 10.0, 1.0, 1.0),
    "level": 1e4,
    "bending": 10.0,
}
"""Standard deviations in a trend: of the mean, the slope and the two bends of each logarithm; of a
level's straight part, in those of the record; and of the logarithm of its bending. They only keep a
fit finite, but for the rate's bends: free ones would take most of the power from the test."""
TREND_WALL, TREND_FASTEST = 0.1, 4.0
"""How far a logarithm may pass a wall, for half a unit of log-likelihood; and the wall of the rate,
at which a sample keeps 2% of the one before."""
TREND_SENSOR, TREND_FALL = (0.5, 2.0), 1.645
"""In standard errors: the score for which a trend has a sensor's noise, if its rate falls and if it
does not; and such a fall, which is an alarm at 5%."""
TREND_RECOVERIES = 30
"""In a record. With fewer, the test of a trend alarms too often."""
TREND_HARMONICS = 6
"""Of a cycle in a trend's level. They hold any cycle of monthly values."""
TREND_TOLERANCE = 0.003
"""In log-likelihood. It moves a p-value near 0.05 by under a hundredth of itself."""

PARAMETRIC_PRIOR = 3.0, (10.0, 3.0, 1.0, 0.3)
"""Standard deviations about a pilot, which only keep a short record's fit finite: of a logarithm or
a ratio, and of each term of the cubic that corrects a curve, in that curve's own size."""
PARAMETRIC_TOLERANCE = 0.005
"""The gain in log-likelihood that is not worth a step."""
