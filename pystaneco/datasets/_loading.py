"""Find a data set's tables, downloading and converting its originals if need be."""

import os
import pkgutil
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import pandas as pd

from pystaneco.datasets._local import LOCAL
from pystaneco.datasets._source import Source
from pystaneco.errors import InputError
from pystaneco.inputs.checks import choice, listing
from pystaneco.resources import DATA, cache_folder, replacing

_HOST = "https://raw.githubusercontent.com/"
_MEUSE_CREDIT = "R package sp (Pebesma and Bivand 2005), GPL-3"


class Dataset(SimpleNamespace):
    """A data set's tables, as attributes named after their files, and its `credit`."""

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A data set has no {name!r}. It holds {listing(vars(self))}, as attributes.")

    def __repr__(self) -> str:
        tables = [f"{name} ({len(table):,} rows)" for name, table in vars(self).items() if name != "credit"]
        return f"Dataset: {', '.join(tables)}\nCredit: {self.credit}"


def _sources() -> dict[str, Source]:
    """Each `_get_NAME.py` beside this file describes one data set that can be downloaded."""
    modules = [module.name for module in pkgutil.iter_modules([str(Path(__file__).parent)])]
    return LOCAL | {
        module.removeprefix("_get_"): import_module(f"{__package__}.{module}").SOURCE
        for module in modules
        if module.startswith("_get_")
    }


def available() -> list[str]:
    """The names that `load` takes."""
    return sorted(["meuse", *_sources()])


def load(name: str) -> Dataset:
    """A data set, from $PYSTANECO_DATA if it is there, else downloaded, checked and cached."""
    if choice(name, available(), "data set") == "meuse":
        return Dataset(samples=pd.read_csv(DATA / "examples" / "meuse.csv"), credit=_MEUSE_CREDIT)
    source = _sources()[name]
    cached = cache_folder() / "data" / name
    local = [Path(root).expanduser() / name for root in [os.environ.get("PYSTANECO_DATA")] if root]
    folder = next((f for f in [*local, cached] if all((f / file).is_file() for file in source.files)), None)
    if folder is None:
        folder = _build(name, source, cached)
    types = dict.fromkeys(source.text_columns, str)
    tables = {file.partition(".")[0]: pd.read_csv(folder / file, dtype=types) for file in source.files}
    return Dataset(**tables, credit=source.credit)


def _build(name: str, source: Source, folder: Path) -> Path:
    if source.convert is None:
        raise InputError(
            f"The {name} data have no download. Put {listing(source.files)} in a folder named {name!r}, and "
            f"set PYSTANECO_DATA to the folder above it. Their source: {source.credit}."
        )
    for address, sha256 in source.originals.items():
        _download(address, sha256, folder / "original", source)
    tables = source.convert(folder / "original")
    for file in source.files:
        with replacing(folder / file) as temporary:
            compression = "gzip" if file.endswith(".gz") else None
            tables[file.partition(".")[0]].to_csv(temporary, index=False, compression=compression)
    return folder


def _download(address: str, sha256: str, folder: Path, source: Source) -> None:
    import pooch

    host = os.environ.get("PYSTANECO_MIRROR", _HOST).rstrip("/")
    url = f"{host}/{address}"
    try:
        pooch.retrieve(url, f"sha256:{sha256}", Path(address).name, folder, downloader=pooch.HTTPDownloader(timeout=30))
    except ValueError:
        raise InputError(f"The file at {url} does not have the sha256 {sha256}, so it was not used.") from None
    except OSError as error:
        wanted = "".join(f"\n  {host}/{original}" for original in source.originals)
        raise InputError(
            f"Could not download {Path(address).name} ({type(error).__name__}). To work offline, fetch{wanted}\n"
            f"into {folder} and try again. Or set PYSTANECO_DATA to a folder of data sets that are already converted."
        ) from error
