"""The autocorrelation function, over pairs of samples of one track."""

import numpy as np

from .._data.series import Series
from .._data.stream import joined, pieces


def autocorrelation(series: Series, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """The ACF at 0 to `lags` steps, NaN where no pair is that far apart, and the pairs at each.

    Pairs reach across gaps but not across tracks. Each lag is normalised by the variance of its
    own pairs, so that gaps do not blur the small fall of the ACF near zero.
    """
    centre = (series.low + series.high) / 2
    mean = centre + sum(np.nansum(part - centre) for part in joined(series)) / series.samples
    length = 1 << max((4 * lags).bit_length(), 14)
    spectra = np.zeros((3, length // 2 + 1), dtype=complex)
    for piece in pieces(series, length - lags, lags, separation=max(lags, 1)):
        present = ~np.isnan(piece)
        x = np.where(present, piece - mean, 0.0) / (series.high - series.low)
        rows = np.stack([present, x, x * x])
        old = np.fft.rfft(rows).conj()
        rows[:, :lags] = 0
        new = np.fft.rfft(rows)
        spectra += [new[0] * old[0], new[1] * old[1], (new[2] * old[0] + new[0] * old[2]) / 2]
    pairs, products, squares = np.fft.irfft(spectra)[:, : lags + 1]
    pairs = np.rint(pairs)
    return np.divide(products, squares, out=np.full(lags + 1, np.nan), where=pairs > 0), pairs
