"""Saved fits: whole, checked, and never a way to run code."""

import datetime
import json
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import pystaneco as pse
from pystaneco.codec import decode, encode
from pystaneco.inputs.formulas import Design
from tests.spatial_linear.survey import survey
from tests.support import quiet


@pytest.fixture(scope="module")
def fit():
    model = pse.SpatialLinear("log(lead) ~ scale(depth) + poly(x, 2) + soil", survey(), coords=("x", "y"))
    with quiet():
        return model.fit(seed=1, draws=30, chains=2, engine="embedded", progress=False)


@pytest.fixture
def path(fit, tmp_path):
    return fit.save(tmp_path / "fit.nc")


def rewrite(path, old, new):
    tree = xr.load_datatree(path)
    text = tree["pystaneco"]["record"].to_numpy().tobytes().decode()
    assert old in text
    record = ("record_item", np.frombuffer(text.replace(old, new).encode(), np.uint8))
    tree["pystaneco"] = tree["pystaneco"].to_dataset().drop_vars("record").assign(record=record)
    tree.to_netcdf(path, engine="h5netcdf")


@pytest.mark.slow
def test_a_new_process_predicts_identically_without_stan(fit, path, tmp_path):
    new = survey(seed=4)[:5]
    new.to_pickle(tmp_path / "new")
    code = (
        "import sys, pandas, pystaneco; pystaneco.load('fit.nc').predict(pandas.read_pickle('new')).to_pickle('out'); "
        "assert not {'cmdstanpy', 'plotnine', 'matplotlib', 'statsmodels'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(pd.read_pickle(tmp_path / "out"), fit.predict(new), check_exact=True)


@pytest.mark.slow
@pytest.mark.parametrize("share", [0, 0.001, 0.5, 0.99])
def test_a_truncated_file_is_a_clear_error(path, share):
    content = path.read_bytes()
    path.write_bytes(content[: int(share * len(content))])
    with pytest.raises(pse.InputError, match="truncated, damaged or not a saved fit"):
        pse.load(path)


def test_a_damaged_draw_is_noticed(fit, path):
    content = bytearray(path.read_bytes())
    content[content.index(fit._run.draws["range"][0, 3].tobytes())] ^= 1
    path.write_bytes(content)
    with pytest.raises(pse.InputError, match="damaged"):
        pse.load(path)


def test_newer_foreign_and_missing_files_are_named(path, tmp_path):
    with h5py.File(path, "r+") as file:
        file.attrs["pystaneco_format"] = 99
    with pytest.raises(pse.InputError, match="newer pystaneco.*Upgrade"):
        pse.load(path)
    xr.Dataset({"a": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(pse.InputError, match="not a fit saved by pystaneco"):
        pse.load(path)
    with pytest.raises(pse.InputError, match="no saved fit at"):
        pse.load(tmp_path / "other.nc")


ATTACKS = [
    "open('marker', 'w')",
    "I(__import__('pathlib').Path('marker').touch())",
    "np.save('marker', depth)",
    "I(depth.to_csv('marker'))",
    "{[open('marker', 'w') for _ in [1]]}",
    "C(soil, (lambda: open('marker', 'w'))())",
    "C(soil, levels=f'{open(chr(109), chr(119))}')",
    "I('`' + str(open('marker', 'w')) + '`')",
    "I(`depth` + log(`a` if open('marker', 'w') else 1))",
]


@pytest.mark.slow
@pytest.mark.parametrize("term", ATTACKS)
def test_a_crafted_formula_runs_nothing(path, tmp_path, monkeypatch, term):
    monkeypatch.chdir(tmp_path)
    rewrite(path, "scale(depth) + poly", json.dumps(term)[1:-1] + " + poly")
    with pytest.raises(pse.InputError, match="formula"):
        pse.load(path)
    assert [file.name for file in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.slow
def test_a_crafted_file_builds_no_other_object_and_reads_no_other_file(fit, path, tmp_path):
    survey().to_csv(tmp_path / "other.csv")
    elsewhere = ('["lonlat", null]', json.dumps(["data", str(tmp_path / "other.csv")]))
    for old, new in [elsewhere, ('"Prior"', '"Popen"'), ('["stan_file", null]', '["stan_file", "fit.nc"]')]:
        rewrite(fit.save(path), old, new)
        with pytest.raises(pse.InputError, match="damaged|names another file"):
            pse.load(path)
    with h5py.File(fit.save(path), "r+") as file:
        file["link"] = h5py.ExternalLink(str(fit.save(tmp_path / "other.nc")), "/posterior")
    with pytest.raises(pse.InputError, match="refers to other files"):
        pse.load(path)


def test_documented_transforms_work():
    table = survey().assign(**{"soil pH": lambda rows: rows["depth"] + rows["x"]})
    terms = "C(soil, contr.treatment('sand')) + np.log1p(x) + sin(2 * np.pi * y) + I(x > 5) + bs(y, df=4) + `soil pH`"
    design = Design(terms, table)
    np.testing.assert_array_equal(design.x[:, 1], table["soil"] == "clay")
    np.testing.assert_allclose(design.matrix(table[3:4]), design.x[3:4])
    np.testing.assert_allclose(design.standardise(design.x), design.x @ design.to_user, atol=1e-12)


def test_every_kind_of_column_survives():
    table = pd.DataFrame(
        {
            "code": ["001", None, "é"],
            7: pd.Categorical(["b", "a", None], categories=["b", "a", "c"], ordered=True),
            "date": pd.to_datetime(["2010-01-01", None, "1850-03-04"]),
            "zoned": pd.date_range("2020", periods=3, tz="Australia/Sydney"),
            "count": pd.array([1, None, 3], dtype="Int64"),
            "mixed": [1, "a", datetime.date(2020, 1, 2)],
            "class": pd.cut([1, 5, 9], [0, 4, 10]),
            "month": pd.period_range("2020-01", periods=3, freq="M"),
            "flag": [True, False, True],
            "value": [np.inf, np.nan, 0.1],
        },
        index=pd.MultiIndex.from_tuples([("a", 1), ("a", 1), ("b", 2)], names=["site", None]),
    )
    arrays = []
    text = json.dumps(encode({("key", 1): table}, arrays))
    pd.testing.assert_frame_equal(decode(json.loads(text), arrays)["key", 1], table)
