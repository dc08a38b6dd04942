"""Files other than text and workbooks. Each is known by its first bytes, and is read or named for what it is."""

import json
import re
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd

from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice, listing
from pystaneco.inputs.extras import need
from pystaneco.inputs.files import check_size
from pystaneco.inputs.rasters import raster_table

_FROM_R = "an R data file. Export the table from R with write.csv, or open it with the rdata package"
_FOREIGN = {
    rb"RD[XA]\d\n|X\n\0\0\0[\x02\x03]": _FROM_R,
    rb"%PDF": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8": "a picture",
    rb"GRIB.{3}[\x01\x02]": "a GRIB file. Open it with xarray and cfgrib, and pass the Dataset",
    rb"\x0e\x03\x13\x01": "an HDF4 file. Convert it to NetCDF or GeoTIFF",
    rb"\$FL[23]@": "an SPSS file. Open it with pandas.read_spss",
    rb"<stata_dta>": "a Stata file. Open it with pandas.read_stata",
    rb"MATLAB \d\.\d MAT": "a MATLAB file. Open it with scipy.io.loadmat",
    rb"\0\x01\0\0Standard (Jet|ACE)": "an Access database. Export the table as CSV",
    rb"SQLite format 3\0": "an SQLite database, and not a GeoPackage. Open it with pandas.read_sql",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis": "an OpenDocument file. Save it as .xlsx or CSV",
    rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd": "a compressed archive. Unpack it first",
    rb"\x80[\x02-\x05]\x95": "a Python pickle, which is never opened here since it can run code",
    rb"\x93NUMPY": "a NumPy array. Load it, and make a DataFrame of it",
    rb"(?i)\s*<(\?xml|!doctype html|html)": "an HTML or XML page, perhaps from a download that failed",
    rb"version https://git-lfs": "a Git LFS pointer, and not the data. Run `git lfs pull`",
}


def read_other_format(path: Path, layer: str | int | None, columns: list[str] | None) -> pd.DataFrame | None:
    """The table in a file; None if the file is text or a workbook."""
    try:
        with path.open("rb") as file:
            head = file.read(4096)
        kind = _kind(path, head)
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    if kind is None:
        for pattern, what in _FOREIGN.items():
            if re.match(pattern, head, re.DOTALL):
                raise InputError(f"it is {what}.")
        if path.suffix.lower() in (".rds", ".rda", ".rdata"):
            raise InputError(f"it is {_FROM_R}.")
        return None
    check_size(path.stat().st_size)
    try:
        if kind in ("Parquet", "Feather"):
            return _read_arrow(path, kind, columns)
        table = (
            _read_raster(path, kind, columns) if kind in ("NetCDF", "GeoTIFF") else _read_features(path, kind, layer)
        )
    except InputError:
        raise
    except (OSError, ValueError, RuntimeError, LookupError, TypeError) as error:
        raise InputError(f"it is a damaged or unusual {kind} file ({error}).") from None
    if columns is None or kind in ("NetCDF", "GeoTIFF"):
        return table
    geometry = [table.active_geometry_name] if hasattr(type(table), "active_geometry_name") else []
    return table[list(dict.fromkeys([*(choice(name, table.columns, "column") for name in columns), *geometry]))]


def _kind(path: Path, head: bytes) -> str | None:
    starts = {
        "Parquet": rb"PAR1\x15",
        "Feather": rb"ARROW1\0",
        "NetCDF": rb"CDF[\x01\x02\x05]|\x89HDF",
        "GeoTIFF": rb"II[*+]\0|MM\0[*+]",
        "GeoPackage": rb"SQLite format 3\0.{52}GP",
        "shapefile": rb"\0\0\x27\x0a",
        "GeoJSON": rb'(\xef\xbb\xbf)?\s*\{.*"(type"\s*:\s*"Feature|features"\s*:)',
    }
    if head.startswith(b"PK\x03\x04") and zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            if any(name.lower().endswith(".shp") for name in archive.namelist()):
                check_size(sum(part.file_size for part in archive.infolist()))
                return "shapefile"
    return next((kind for kind, pattern in starts.items() if re.match(pattern, head, re.DOTALL)), None)


def _read_arrow(path: Path, kind: str, columns: list[str] | None) -> pd.DataFrame:
    dataset = need("pyarrow.dataset", f"A {kind} file").dataset(path, format=kind.lower())
    geo = json.loads((dataset.schema.metadata or {}).get(b"geo", "{}"))
    if columns is not None:
        columns = [choice(name, dataset.schema.names, "column") for name in columns]
        columns += [name for name in geo.get("columns", ()) if name not in columns]
    check_size(8 * dataset.count_rows() * len(columns or dataset.schema.names))
    if kind == "Parquet":  # text can unpack to far more than its cells suggest
        parts = need("pyarrow.parquet", "A Parquet file").read_metadata(path)
        pieces = (parts.row_group(g).column(c) for g in range(parts.num_row_groups) for c in range(parts.num_columns))
        check_size(sum(p.total_uncompressed_size for p in pieces if columns is None or p.path_in_schema in columns))
    if geo:
        return getattr(need("geopandas", f"A Geo{kind} file"), f"read_{kind.lower()}")(path, columns=columns)
    return from_arrow(dataset.to_table(columns=columns))


def from_arrow(source: Any) -> pd.DataFrame:
    """A table of polars, Arrow, or any library that shares its columns as Arrow's."""
    table = need("pyarrow", f"A {type(source).__module__.partition('.')[0]} table").table(source)
    check_size(table.get_total_buffer_size(), from_file=False)
    return table.to_pandas(date_as_object=False, types_mapper=_nullable_if_needed(table))


def _nullable_if_needed(table: Any) -> Any:
    """Whole numbers with gaps stay whole, so that they are the same labels as in pandas."""
    gappy = {column.type for column in table.columns if column.null_count and "int" in str(column.type)[:4]}
    return lambda kind: pd.Int64Dtype() if kind in gappy else None


def _read_features(path: Path, kind: str, layer: str | int | None) -> pd.DataFrame:
    need("geopandas", f"A {kind} file")
    pyogrio = need("pyogrio", f"A {kind} file")
    layers = pyogrio.list_layers(path)
    names = [name for name, geometry in layers if geometry] or [name for name, _ in layers]
    if layer is None and len(names) > 1:
        raise InputError(f"it has the layers {listing(names)}. Choose one with read_table(path, layer=).")
    if isinstance(layer, int):
        layer = layers[choice(layer, range(len(layers)), "layer"), 0]
    name = names[0] if layer is None else choice(layer, layers[:, 0].tolist(), "layer")
    if kind != "GeoJSON":  # whose size on disk bounds it, and which would be read twice
        about = pyogrio.read_info(path, layer=name)
        check_size(8 * max(about["features"], 0) * (len(about["fields"]) + 10))
    return pyogrio.read_dataframe(path, layer=name)


def _read_raster(path: Path, kind: str, columns: list[str] | None) -> pd.DataFrame:
    import xarray

    if kind == "GeoTIFF":
        opened = need("rioxarray", "A GeoTIFF file").open_rasterio(path, mask_and_scale=True, driver="GTiff")
    else:
        with path.open("rb") as file:
            engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
        with xarray.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as plain:
            # A variable in "days", such as the days of frost, is a number. An axis in days is a time.
            durations = {
                str(name): name in plain.coords or str(variable.attrs.get("dtype")).startswith("timedelta")
                for name, variable in plain.variables.items()
            }
        opened = xarray.open_dataset(path, engine=engine, decode_timedelta=durations)
    with opened:
        if "pystaneco_format" in opened.attrs:
            raise InputError("it is a saved fit. Open it with pystaneco.load.")
        return raster_table(opened, columns, stem=re.sub(r"\W+", "_", path.stem))
