"""Progress bars, on standard error, for work that turns out to be long."""

import sys

from tqdm import tqdm

QUIET_SECONDS = 2.0


def progress_bar(label: str, show: bool | None, total: int | None = None, unit: str = "") -> tqdm:
    """A bar to use in a `with` block and to advance with `update`.

    `show=None` draws it only on a terminal or in a notebook, once the work has taken a while.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        desc=label,
        total=total,
        unit=f" {unit}",
        unit_scale=total is not None and total >= 10_000,
        leave=False,
        delay=0.0 if show else QUIET_SECONDS,
        disable=not (watched if show is None else show),
    )
