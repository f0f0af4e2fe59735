"""`jaxlangevin trend`."""

from argparse import Namespace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from .._base.errors import InputError, listed
from .._base.files import replacing_together, require_apart, require_writable
from .fit import further_column, reading_of, show_result
from .parser import read_from_arguments
from .terminal import tell

FIGURES = (".png", ".pdf", ".svg")


def _field(args: Namespace) -> Any:
    """A NetCDF variable with several axes, or None."""
    path = Path(args.files[0]).expanduser()
    if len(args.files) > 1 or path.suffix.lower() not in (".nc", ".nc4", ".cdf") or args.tracks:
        return None
    try:
        import xarray as xr

        data = xr.open_dataset(path, decode_coords="all", chunks={} if find_spec("dask") else None)
    except ImportError:
        raise InputError('a NetCDF file needs pip install ".[netcdf]"') from None
    except (OSError, ValueError):
        return None  # the usual reader names the cause
    names = [name for name in args.column or data if name in data and data[name].squeeze().ndim > 1]
    if len(names) > 1:
        raise InputError(f"{path} has the fields {listed(names)}; name one with --column")
    if names and (unused := reading_of(args).keys() - {"files", "column", "dt"}):
        raise InputError(f"--{unused.pop().replace('_', '-')} does not apply to a field")
    return data[names[0]] if names else None


def _write(result: Any, path: Path) -> None:
    from .._output.tables import table_csv

    with replacing_together([path]) as (draft,):
        if (suffix := path.suffix.lower()) == ".nc":
            result.to_xarray().to_netcdf(draft)
        elif suffix == ".csv":
            draft.write_bytes(table_csv(result))
        else:
            from .._output.plots.canvas import rendered
            from .._output.plots.trends import trend

            draft.write_bytes(rendered(partial(trend, result), 4, suffix[1:], size=(14, 3.2)))
    tell(f"wrote {path}")


def run(args: Namespace) -> None:
    field = _field(args)
    data = read_from_arguments(args, args.progress) if field is None else field
    for path in args.out or ():
        kinds = (".nc", ".csv", *(FIGURES if field is None and data.tracks == 1 else ()))
        if path.suffix.lower() not in kinds:
            raise InputError(f"--out must end in one of {listed(kinds)}; got {path}")
        if path.suffix.lower() == ".nc" and not (find_spec("xarray") and find_spec("netCDF4")):
            raise InputError('a NetCDF file needs pip install ".[netcdf]"')
        require_apart(path, args.files)
        require_writable(path, args.overwrite)
    from .._api.trend import fit_trend

    options = {name: getattr(args, name) for name in ("cycle", "noise", "theta_start", "progress")}
    control = args.control and further_column(args, args.control)[1]
    result = fit_trend(data, None if field is None else args.dt, control=control, **options)
    try:
        for path in args.out or ():
            _write(result, path)
    finally:  # a full disk must not cost the result
        show_result(result, args.json)
