"""What the results for many records have in common."""

from abc import abstractmethod
from collections import Counter
from typing import Any

import numpy as np

from .._series.records import Axes
from .result import Report
from .rows import Row


class Table(Report):
    """Each of its `_columns` has an entry for each record."""

    status: Any
    _axes: Axes

    @abstractmethod
    def _columns(self) -> dict[str, Any]: ...

    def _status_row(self) -> Row:
        counts = Counter(np.ravel(self.status).tolist()).most_common()
        return "records", ", ".join(f"{count:,} {status}" for status, count in counts)

    def to_pandas(self) -> Any:
        """A table with a row for each record.

        Returns:
            A `DataFrame`, whose index has the labels of the records.
        """
        import pandas as pd

        dims, shape, coords = self._axes
        pairs = zip(dims, shape, strict=True)
        labels = [coords[dim][1] if dim in coords else np.arange(size) for dim, size in pairs]
        index = pd.MultiIndex.from_product(labels or [[0]], names=dims or ["record"])
        columns = {name: np.ravel(values) for name, values in self._columns().items()}
        return pd.DataFrame(columns, index if len(dims) > 1 else index.get_level_values(0))

    def to_xarray(self) -> Any:
        """The same numbers along the axes of the records.

        Returns:
            A `Dataset`, with the coordinates of the data.
        """
        import xarray as xr

        dims, _, coords = self._axes
        return xr.Dataset({name: (dims, v) for name, v in self._columns().items()}, coords)
