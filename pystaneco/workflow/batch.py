"""Fit many models at once, keeping each fit as it finishes."""

import re
import unicodedata
import zlib
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from pystaneco.codec import fingerprint
from pystaneco.core.fit import Fit
from pystaneco.core.model import Model, resolve_seed
from pystaneco.errors import FitWarning, InputError, warn
from pystaneco.inputs.checks import listing
from pystaneco.resources import PathLike
from pystaneco.workflow.load import load
from pystaneco.workflow.workers import job_seed, run_jobs


class Batch(Mapping[Any, Fit[Any]]):
    """The fits that succeeded, by name. `failures` has the others' errors, and `status()` lists them all.

    With an output folder the fits stay on disk, and each is opened when it is asked for.
    """

    def __init__(self, order: list[Any]) -> None:
        self.failures: dict[Any, BaseException] = {}
        self._order = order
        self._fits: dict[Any, Fit[Any] | Path] = {}
        self._problems: dict[Any, list[str]] = {}
        self._reused: set[Any] = set()
        self._unfollowed: dict[Any, str] = {}

    def __getitem__(self, name: Any) -> Fit[Any]:
        if name in self.failures:
            raise KeyError(f"The fit {name!r} failed: {self.failures[name]}")
        fit = self._fits[name]
        return load(fit) if isinstance(fit, Path) else fit

    def __contains__(self, name: object) -> bool:
        return name in self._fits

    def __iter__(self) -> Iterator[Any]:
        return (name for name in self._order if name in self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    def status(self) -> pd.DataFrame:
        """For each name: "fitted", "reused" or "failed"; whether it is `ok`; and its problems or error."""
        rows = [
            ("failed", False, str(self.failures[name]))
            if name in self.failures
            else (
                "reused" if name in self._reused else "fitted",
                not self._problems[name],
                " ".join(self._problems[name]),
            )
            for name in self._order
        ]
        return pd.DataFrame(rows, index=self._order, columns=["status", "ok", "message"])

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """All the fits' summaries, by name and label."""
        return pd.concat({name: fit.summary(level) for name, fit in self.items()}, names=["fit", "label"])

    def __repr__(self) -> str:
        return f"Batch of {len(self)} fits and {len(self.failures)} failures\n{self.status()}"

    def _keep(self, name: Any, fit: Fit[Any], path: Path | None) -> None:
        self._fits[name], self._problems[name] = path or fit, fit.diagnose().problems
        if fit._edit_problem:
            self._unfollowed[name] = fit._edit_problem


def fit_many(
    models: Mapping[Any, Model[Any]],
    executor: Executor | None = None,
    *,
    folder: PathLike | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> Batch:
    """Fit each of `models`, by name, on local processes or on any `concurrent.futures` executor. `options` go to `fit`.

    With a `folder`, each fit is saved as it finishes, and a rerun fits only what is missing or changed.
    A failure loses no other fit. Each fit's seed comes from `seed` and its name.
    """
    if not isinstance(models, Mapping) or not all(isinstance(model, Model) for model in models.values()):
        raise InputError('fit_many takes models by name, like {"oak": model, "ash": other_model}.')
    for model in models.values():
        model._options(**options)
    batch, start = Batch(list(models)), resolve_seed(seed)
    paths = _paths(list(models), folder)
    recipes = {name: _recipe(model, seed, options) for name, model in models.items() if name in paths}
    for name, path in paths.items():
        if (fit := _reusable(path, recipes[name])) is not None:
            batch._keep(name, fit, path)
            batch._reused.add(name)
    jobs = {
        name: partial(_fit, model, options | {"seed": job_seed(start, name)})
        for name, model in models.items()
        if name not in batch
    }
    for name, result in run_jobs(jobs, executor, progress):
        if isinstance(result, BaseException):
            batch.failures[name] = result
        else:
            batch._keep(name, result, _save(result, paths[name], recipes[name]) if paths else None)
    _warn_of_trouble(batch)
    return batch


def _fit(model: Model[Any], options: dict[str, Any], cores: int) -> Fit[Any]:
    return model.fit(**{"cores": cores, **options, "progress": False})


def _recipe(model: Model[Any], seed: int | None, options: dict[str, Any]) -> str:
    """A hash of all that decides a fit. The program counts by its text, wherever its file lies."""
    arguments = model._all_arguments() | {"stan_file": model.stan_code, "priors": model.priors}
    settings = sorted((name, value) for name, value in options.items() if name != "cores")
    return fingerprint([type(model).__name__, arguments, seed, settings])


def _paths(names: list[Any], folder: PathLike | None) -> dict[Any, Path]:
    """A file in the folder for each name. A name that is not plain lower case gets a hash, to stay unique."""
    if folder is None:
        return {}
    paths = {}
    for name in names:
        plain = unicodedata.normalize("NFKD", str(name)).encode("ascii", "ignore").decode()
        stem = re.sub(r"[^a-z0-9_-]+", "_", plain.lower())[:80]
        if stem != name or re.fullmatch(r"|con|prn|aux|nul|com\d|lpt\d", stem):
            stem += f".{zlib.crc32(repr(name).encode()):08x}"
        paths[name] = Path(folder).expanduser() / f"{stem if stem[0] != '.' else 'fit' + stem}.nc"
    Path(folder).expanduser().mkdir(parents=True, exist_ok=True)
    return paths


def _reusable(path: Path, recipe: str) -> Fit[Any] | None:
    try:
        fit = load(path)
    except InputError:  # missing or damaged
        return None
    return fit if fit._run.notes.get("recipe") == recipe else None


def _save(fit: Fit[Any], path: Path, recipe: str) -> Path | None:
    fit._run.notes["recipe"] = recipe
    try:
        return fit.save(path)
    except OSError as error:
        warn(f"{error} The fit is kept in memory.", FitWarning)
        return None


def _warn_of_trouble(batch: Batch) -> None:
    if batch.failures:
        first = next(iter(batch.failures.values()))
        warn(f"The fits {listing(batch.failures)} failed; see `.failures`. The first: {first}", FitWarning)
    if edits := batch._unfollowed:
        warn(
            f"Results of the fits {listing(edits)} of fit_many() may be wrong. {next(iter(edits.values()))}", FitWarning
        )
    if doubtful := [name for name in batch if batch._problems[name]]:
        warn(f"The fits {listing(doubtful)} have problems; see `.status()`.", FitWarning)
