"""Whether block means of a quantity change over the record by more than chance allows."""

import numpy as np

SEGMENTS, BLOCKS_EACH = 8, 8
SIGNIFICANT = 6.0
"""An F ratio on 7 and 56 degrees of freedom that chance exceeds about once in 30,000."""


def block_means(values: np.ndarray, count: int) -> np.ndarray:
    """The means of `count` consecutive blocks of `values`, which hold no NaN."""
    return values[: len(values) // count * count].reshape(count, -1).mean(axis=1)


def shifting_means(values: np.ndarray) -> np.ndarray | None:
    """The mean of each segment, if they differ by more than the blocks within a segment do."""
    if len(values) < 4 * SEGMENTS * BLOCKS_EACH:
        return None
    blocks = block_means(values, SEGMENTS * BLOCKS_EACH).reshape(SEGMENTS, BLOCKS_EACH)
    means = blocks.mean(axis=1)
    between, within = BLOCKS_EACH * means.var(ddof=1), blocks.var(axis=1, ddof=1).mean()
    return means if between > SIGNIFICANT * within else None
