"""Helpers that the tests of every model share."""

import json
import os
import shutil
import warnings
from concurrent.futures import Executor, Future
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
import stanli

import pystaneco as pse
from pystaneco.engine.base import Options
from pystaneco.resources import STAN

_SEEDED = np.random.default_rng  # before --reseed replaces it
FIXTURES = Path(__file__).parent / "fixtures"

needs_cmdstan = pytest.mark.skipif(not os.environ.get("CMDSTAN"), reason="set CMDSTAN to test on a full CmdStan")


def contract(folder):
    """A model's contract tests, for their tiny `table()` and `build(table)`."""
    return getattr(import_module(f"tests.{folder}.test_contract"), "Test" + folder.title().replace("_", ""))()


def data_path(relative):
    """A path under $PYSTANECO_DATA. Without it the test skips, or fails if $PYSTANECO_REQUIRE_DATA is set."""
    root = os.environ.get("PYSTANECO_DATA")
    if root and (Path(root) / relative).exists():
        return Path(root) / relative
    stop = pytest.fail if os.environ.get("PYSTANECO_REQUIRE_DATA") else pytest.skip
    return stop(f"needs {relative} under $PYSTANECO_DATA")


def dataset(name):
    data_path(name)
    return pse.datasets.load(name)


def reference(name):
    """Results of an R package, from the `reference` folder beside the data."""
    return json.loads(data_path(f"../reference/{name}.json").read_text())


def check_download(name, mirror, monkeypatch, tmp_path, **tolerance):
    """Downloading a data set's originals from loopback and converting them gives the reference tables."""
    from pystaneco.datasets._loading import _sources

    expected = dataset(name)
    for address in _sources()[name].originals:
        (mirror.folder / address).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(data_path(f"{name}/original/{Path(address).name}"), mirror.folder / address)
    monkeypatch.delenv("PYSTANECO_DATA")
    monkeypatch.setenv("PYSTANECO_CACHE", str(tmp_path))
    for stem, table in vars(pse.datasets.load(name)).items():
        if stem != "credit":
            pd.testing.assert_frame_equal(table, getattr(expected, stem), check_dtype=False, **tolerance)


@cache
def _functions(files, extra):
    source = "\n".join((STAN / "functions" / f"{file}.stan").read_text() for file in files)
    return stanli.stan_to_mir(f"functions {{\n{source}\n{extra}\n}}")


def stan_function(name, *files, extra=""):
    """A function from these files of stan/functions, callable with keywords. `extra` is more Stan code."""
    return stanli.Function(name, mir=_functions(files, extra))


def log_density(model, values, engine="embedded", **data):
    """Stan's log density, Jacobian included, at these values of its parameters and with any changed data."""
    with model._open(Options(engine=engine), **data) as stan:
        return stan.gradient(stan.unconstrain(values))[0]


class Inline(Executor):
    """Runs each job at once, which spares starting processes."""

    def submit(self, function, *arguments):
        future = Future()
        try:
            future.set_result(function(*arguments))
        except Exception as error:
            future.set_exception(error)
        return future


@contextmanager
def quiet():
    """For fits that are too short to converge."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pse.FitWarning)
        yield


@contextmanager
def same_data():
    """Simulate the same data, whatever `--reseed` says."""
    with patch.object(np.random, "default_rng", _SEEDED):
        yield


def assert_recovers(summary, truth, sds=3.5):
    """Each true value lies within this many posterior standard deviations of its estimate."""
    truth = pd.Series(truth, dtype=float)
    z = (summary.loc[truth.index, "estimate"] - truth) / summary.loc[truth.index, "sd"]
    assert np.all(np.abs(z) < sds), z


def nudged(values, seed):
    """Fractions with their last two bits changed, as another machine's rounding might. Equal values stay equal."""
    array = np.asarray(values)
    if array.dtype != np.float64:
        return values
    bits = np.atleast_1d(array).view(np.uint64)
    flips = (np.abs(np.atleast_1d(array)).view(np.uint64) + np.uint64(seed)) * np.uint64(0x9E3779B97F4A7C15) >> 62
    exact = ~np.isfinite(array) | (np.nan_to_num(array, posinf=0, neginf=0) * 1024 % 1 == 0)
    return np.where(exact, array, (bits ^ flips).view(np.float64).reshape(array.shape))


def edit(path, *replacements):
    """Change a Stan file by (old, new) pairs of text."""
    text = path.read_text(encoding="utf-8")
    for old, new in replacements:
        assert old in text, old
        text = text.replace(old, new, 1)
    path.write_text(text, encoding="utf-8")
    return path


def whitened(columns):
    """Centred columns made uncorrelated in their order, each with a variance of one."""
    centred = np.asarray(columns, float) - np.mean(np.asarray(columns, float), axis=0)
    return centred @ np.linalg.inv(np.linalg.cholesky(centred.T @ centred / len(centred))).T
