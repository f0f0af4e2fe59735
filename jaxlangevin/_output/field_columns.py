"""A fit of two variables as plain numbers: its fields in columns, and the rest as JSON."""

from typing import Any

import numpy as np

from .._analysis.bursts import shock_table
from .._base.trees import pick
from .._implied.flow import FixedPoint
from .._results.joint_fit import JointFit
from .plain_values import numbers, part_table

POINTS = 40
ENTRIES: dict[str, list] = {"drift": [(0,), (1,)], "intensity": [(0, 0), (1, 1), (0, 1)]}


def field_columns(joint: JointFit) -> dict[str, np.ndarray]:
    x = joint._grid(POINTS).swapaxes(0, 1).reshape(-1, 2)
    table = {"x1": x[:, 0], "x2": x[:, 1], "has_data": joint.has_data(x)}
    for field, entries in ENTRIES.items():
        each = {"": getattr(joint, field)(x)}
        if joint._errors.has_errors:
            each["_low"], each["_high"] = getattr(joint, f"{field}_band")(x)
        for entry in entries:
            name = field + "".join(str(k + 1) for k in entry)
            table |= {name + end: values[:, *entry] for end, values in each.items()}
    return table


def _point(joint: JointFit, point: FixedPoint) -> dict[str, Any]:
    def pairs(values: Any) -> Any:
        return numbers(np.stack([np.real(values), np.imag(values)], axis=-1))

    has_errors = joint._errors.has_errors
    return point._asdict() | {
        "x": numbers(point.x),
        "x_interval": numbers(point.x_interval) if has_errors else None,
        "eigenvalues": pairs(point.eigenvalues),
        "eigenvalues_interval": pairs(point.eigenvalues_interval) if has_errors else None,
        "jacobian": numbers(joint.jacobian(point.x)),
        "jacobian_interval": numbers(joint.jacobian_band(point.x)) if has_errors else None,
    }


def field_table(joint: JointFit) -> dict[str, Any]:
    def plain(record: Any) -> dict[str, Any]:
        return {k: v if isinstance(v, bool) else numbers(v) for k, v in record._asdict().items()}

    x = joint._fullest
    interval = numbers(joint.intensity_band(x)) if joint._errors.has_errors else None
    return {
        "columns": list(joint.names),
        "fixed_points": [_point(joint, point) for point in joint.fixed_points],
        "circulation": plain(joint.circulation),
        "coupling": {name: plain(coupling) for name, coupling in joint.coupling.items()},
        "intensity": {"x": numbers(x), "value": numbers(joint.intensity(x)), "interval": interval},
        "hidden": {name: [*map(part_table, parts)] for name, parts in joint.hidden.items()},
        "driver": part_table(joint.driver) if joint.driver else None,
        "shocks": {
            name: shock_table(joint._shocks and pick(joint._shocks, k), joint.dt)
            for k, name in enumerate(joint.names)
        },
        "uneven": joint._is_uneven,
        "sense": "ito" if joint._is_ito else "stratonovich",
        "noise_sd": joint.noise_sd,
        "delay": joint.delay,
        "bounds": {name: list(ends) for name, ends in joint.bounds.items()},
    }
