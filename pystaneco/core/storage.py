"""Saved fits: one netCDF file, with no pickle. `docs/saved-fits.md` describes the format."""

import contextlib
import io
import json
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pystaneco.arrays import Array
from pystaneco.codec import decode, encode
from pystaneco.core.run import Run
from pystaneco.engine.program import Program
from pystaneco.errors import InputError
from pystaneco.inputs import rules
from pystaneco.inputs.tables import no_files
from pystaneco.inputs.time import Times, read_dates
from pystaneco.resources import VERSION, PathLike, replacing

if TYPE_CHECKING:
    from pystaneco.core.fit import Fit
    from pystaneco.core.model import Model

FORMAT_VERSION = 3


def write_fit(fit: "Fit[Any]", path: PathLike) -> Path:
    model, arrays = fit.model, list[Array]()
    record = {
        "arguments": model._all_arguments(),
        "frozen": model._frozen,
        "problems": fit._run.problems,
        "notes": fit._run.notes,
    }
    text = json.dumps(encode(record, arrays)).encode()
    try:
        decode(json.loads(text), arrays)
    except (ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"The fit holds a value that could not be read back ({error}), so it is not saved.") from error
    stored = {"record": np.frombuffer(text, np.uint8)} | {f"array_{i}": array for i, array in enumerate(arrays)}
    tree = fit.idata.copy()
    tree["pystaneco"] = xr.Dataset({name: (f"{name}_item", array) for name, array in stored.items()})
    tree.attrs = tree.attrs | {
        "pystaneco_format": FORMAT_VERSION,
        "pystaneco_version": VERSION,
        "pystaneco_model": type(model).__name__,
    }
    encoding = {
        node.path: {name: {"fletcher32": True} for name, values in node.data_vars.items() if values.size}
        for node in tree.children.values()
    }
    # HDF5 does not recover from a failed write, so the file is built in memory and written by Python.
    content = io.BytesIO()
    with _without_dask():
        tree.to_netcdf(content, engine="h5netcdf", encoding=encoding)
    with replacing(path) as temporary:
        temporary.write_bytes(content.getbuffer())
    return Path(path)


def _without_dask() -> contextlib.AbstractContextManager[Any]:
    """Beside a Dask client, xarray would ask the cluster for a lock on a file that exists only here."""
    dask = sys.modules.get("dask")
    return dask.config.set(scheduler="synchronous") if dask else contextlib.nullcontext()


def read_fit(path: PathLike, find_model: Callable[[str], type["Model[Any]"]]) -> "Fit[Any]":
    file = Path(path).expanduser()
    if not file.is_file():
        raise InputError(f"There is no saved fit at {file}.")
    try:
        _refuse_outside_references(file)
        with xr.open_datatree(file, engine="h5netcdf", decode_times=False, decode_timedelta=False) as tree:
            _check_version(tree.attrs)
            version = tree.attrs["pystaneco_format"]
            model_class = find_model(tree.attrs["pystaneco_model"])
            stored, draws, stats = (_group(tree, name) for name in ("pystaneco", "posterior", "sample_stats"))
        text = stored.pop("record").tobytes()
        record = decode(json.loads(text), [stored[f"array_{i}"] for i in range(len(stored))])
        if not isinstance(record["arguments"]["stan_file"], Program | None):
            raise InputError("it names another file where it should hold a program.")
        if version == 1:
            _migrate_from_1(record["arguments"], record["frozen"])
        if version == 2:
            record["frozen"].setdefault(rules.KEY, 2)
        with no_files():
            model = model_class._restore(record["arguments"], record["frozen"])
        return model._make_fit(Run(draws, stats, record["problems"], record["notes"]))
    except InputError as error:
        raise InputError(f"Cannot open {file}: {error}") from None
    except (OSError, ValueError, LookupError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"{file} is truncated, damaged or not a saved fit ({error}).") from error


def _migrate_from_1(arguments: dict[str, Any], frozen: dict[str, Any]) -> None:
    """Format 1 kept only the offset of the first time, and not its zone. The column of times has that."""
    frozen[rules.KEY] = 1
    times = frozen.get("times")
    if isinstance(times, Times) and getattr(times.origin, "tz", None):
        with rules.following(1):
            origin = times.origin.tz_convert(read_dates(arguments["data"], times.name).tz)
        if origin.utcoffset() == times.origin.utcoffset():
            frozen["times"] = replace(times, origin=origin)


def _group(tree: xr.DataTree, name: str) -> dict[str, Array]:
    return {str(key): value.to_numpy() for key, value in tree[name].data_vars.items()} if name in tree else {}


def _check_version(attributes: dict[Any, Any]) -> None:
    if "pystaneco_format" not in attributes:
        raise InputError("it is a netCDF file, but not a fit saved by pystaneco.")
    if attributes["pystaneco_format"] > FORMAT_VERSION:
        raise InputError(
            f"it was saved by a newer pystaneco ({attributes.get('pystaneco_version')}) in format "
            f"{attributes['pystaneco_format']}, and this one reads up to {FORMAT_VERSION}. Upgrade pystaneco."
        )


def _refuse_outside_references(file: Path) -> None:
    """HDF5 can point into other files, which a saved fit never does."""
    import h5py

    def outside(name: str, link: Any) -> bool | None:
        if not isinstance(link, h5py.HardLink):
            return True
        item = opened[name]
        return (isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual)) or None

    with h5py.File(file, "r") as opened:
        if opened.visititems_links(outside):
            raise InputError("it refers to other files.")
