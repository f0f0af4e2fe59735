"""The results that are a row of numbers for each record, as CSV and as JSON."""

import json
from typing import Any

from .._results.parametric import Many
from .._results.tables import Table
from .exports import findings_json, parameter_json
from .plain_values import numbers


def _as_text(cell: Any) -> Any:
    """So that a spreadsheet does not take a label for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in "=+-@" else cell


def table_csv(result: Table) -> bytes:
    return (
        result.to_pandas()
        .reset_index()
        .map(_as_text)
        .rename(columns=_as_text)
        .to_csv(index=False)
        .encode()
    )


def table_json(result: Table) -> dict[str, Any]:
    """A number that is not finite is None."""
    rows = result.to_pandas().reset_index().to_json(orient="records", double_precision=15)
    table = findings_json(result) | {"dt": result.dt, "records": json.loads(rows)}
    if isinstance(result, Many):
        pooled = result._pooled().items()
        table["pooled"] = {k: parameter_json(p) | {"spread": numbers(p.spread)} for k, p in pooled}
    return table
