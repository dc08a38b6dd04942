"""The inputs that hurt users of similar packages, on every model that each can reach.

Traps that belong to one model are in its own tests, and those of the common interface are in `Contract`.
"""

from dataclasses import dataclass

import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pystaneco as pse
from pystaneco.engine.base import Options
from pystaneco.models import MODULES
from tests.land_use_mixture.rivers import sites
from tests.ordinal_abundance.atlas import CELLS
from tests.support import contract, quiet


@dataclass
class Subject:
    """A model's test case, and which of its columns play which part. `places` is a second table, if it has one."""

    name: str
    response: str
    covariate: str | None = None
    factor: str | None = None
    located: bool = True
    places: tuple[str, pd.DataFrame] | None = None

    def __post_init__(self):
        self.case = contract(MODULES[self.name])

    def build(self, change=lambda table: table, **options):
        """The model, with `change` applied to the table that has the coordinates and covariates."""
        if self.places is None:
            return self.case.build(change(self.case.table()), **options)
        return self.case.build(self.case.table(), **{self.places[0]: change(self.places[1].copy())}, **options)


SUBJECTS = [
    Subject("SpatialLinear", "lead", "depth", "soil"),
    Subject("JointCounts", "a", "depth", "gear", located=False),
    Subject("SpaceTimeCounts", "a", "people"),
    Subject("AdvectionDiffusion", "dye"),
    Subject("WaveletDynamics", "z"),
    Subject("MovingKnotDynamics", "z"),
    Subject("ConditionIndex", "mean_c", "elevation", "kind"),
    Subject("OrdinalAbundance", "abundance", "rain", places=("cells", CELLS)),
    Subject("LandUseMixture", "nitrate", places=("sites", sites())),
]


def each(field="name"):
    subjects = [subject for subject in SUBJECTS if getattr(subject, field)]
    return pytest.mark.parametrize("subject", subjects, ids=[subject.name for subject in subjects])


def blank(column):
    """Empty the column in the third row that has a value."""
    return lambda table: table.assign(**{column: table[column].mask(table[column].notna().cumsum() == 3)})


def blanked_row(subject, column):
    return (subject.places[1] if subject.places else subject.case.table())[column].dropna().index[2]


def log_likelihood(model):
    """At the model's own start, which follows the units and labels of the data."""
    densities = []
    for prior_only in (False, True):
        with model._open(Options(prior_only=prior_only)) as stan:
            densities.append(stan.gradient(stan.unconstrain(model._initial_values()[0]))[0])
    return densities[0] - densities[1]


@each("located")
def test_a_missing_coordinate_is_named(subject):
    named = rf"'x' is missing in row '?{blanked_row(subject, 'x')}\b"
    with pytest.raises(
        pse.InputError, match="'c' have samples, but no 'x'" if subject.name == "LandUseMixture" else named
    ):
        subject.build(blank("x"))


@each("covariate")
def test_a_missing_or_constant_covariate_is_named(subject):
    row = blanked_row(subject, subject.covariate)
    with pytest.raises(pse.InputError, match=rf"'{subject.covariate}' is missing in row '?{row}\b"):
        subject.build(blank(subject.covariate))
    with pytest.raises(pse.InputError, match=f"{subject.covariate}.* collinear or constant"):
        subject.build(lambda table: table.assign(**{subject.covariate: 3.0}))


@pytest.mark.slow
@each()
def test_incomplete_rows_can_be_dropped_aloud(subject):
    with pytest.warns(pse.InputWarning) as caught:
        model = subject.build(blank(subject.covariate or "x"), missing="drop")
    assert any("dropped" in str(warning.message).lower() for warning in caught)
    assert np.isfinite(log_likelihood(model))


@pytest.mark.slow
@each()
def test_a_missing_response_keeps_its_row(subject):
    table = blank(subject.response)(subject.case.table())
    model = subject.case.build(table)
    assert model.data.index.equals(table.index)
    assert log_likelihood(model) != pytest.approx(log_likelihood(subject.build()), abs=1e-6)


@each()
def test_a_misspelt_column_gets_the_nearest(subject):
    with pytest.raises(pse.InputError, match=f"Did you mean '{subject.response}_'"):
        subject.case.build(subject.case.table().rename(columns={subject.response: f"{subject.response}_"}))


@pytest.mark.slow
@each("factor")
def test_one_level_and_an_unknown_level_are_named(subject):
    with pytest.raises(pse.InputError, match=f"'{subject.factor}' has one observed level"):
        subject.build(lambda table: table.assign(**{subject.factor: "same"}))
    with pytest.raises(pse.InputError, match=f"'{subject.factor}' has a level that was not fitted .'novel'"):
        subject.case.quick_fit(subject.build()).predict(subject.case.new().assign(**{subject.factor: "novel"}))


@pytest.mark.slow
@each("located")
def test_degrees_are_never_silently_taken_for_distances(subject):
    def in_degrees(table):
        return table.assign(lon=table["x"] / 128 + 20, lat=table["y"] / 128 - 30)

    if subject.name in ("WaveletDynamics", "OrdinalAbundance"):  # a grid's order matters to them, not its distances
        model = subject.build(in_degrees, coords=("lon", "lat"))
        assert log_likelihood(model) == pytest.approx(log_likelihood(subject.build()))
    else:
        with pytest.warns(pse.InputWarning, match="look like degrees"):
            subject.build(in_degrees, coords=("lon", "lat"))
    assert np.isfinite(log_likelihood(subject.build(in_degrees, coords=("lon", "lat"), lonlat=True)))


@pytest.mark.slow
@each("located")
def test_a_geodataframe_is_the_same_model_and_keeps_its_crs(subject):
    def as_points(table):
        points = geopandas.points_from_xy(table["x"], table["y"], crs=32633)
        return geopandas.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=points)

    model = subject.build(as_points, coords=None)
    assert log_likelihood(model) == pytest.approx(log_likelihood(subject.build()))
    new = subject.case.new()
    new = as_points(new.fillna({"x": 1.1}) if "x" in new else new.assign(x=0, y=0))
    assert subject.case.quick_fit(model).predict(new).crs == 32633


@pytest.mark.slow
@each()
def test_a_file_is_the_same_model(subject, tmp_path):
    def as_file(table):
        table.to_csv(tmp_path / "données 1.csv", sep=";", decimal=",", index=False, encoding="utf-16")
        return tmp_path / "données 1.csv"

    assert log_likelihood(subject.build(as_file)) == pytest.approx(log_likelihood(subject.build()))


@pytest.mark.slow
@each()
@settings(max_examples=4)
@given(seed=st.integers(0, 2**16), unit=st.sampled_from([1024.0, 1 / 16, 2.0**17]), prefix=st.text("aé<$ ", max_size=3))
def test_row_order_units_and_labels_change_nothing(subject, seed, unit, prefix):
    def change(table):
        if subject.located:
            table = table.assign(x=unit * (table["x"] + 4096), y=unit * (table["y"] + 2048))
        if subject.factor:
            table = table.assign(**{subject.factor: prefix + table[subject.factor].str.upper()})
        return table.sample(frac=1, random_state=seed)

    model = subject.build(change, **({"lonlat": False} if subject.located else {}))
    assert log_likelihood(model) == pytest.approx(log_likelihood(subject.build()), rel=1e-6)


@pytest.mark.slow
def test_twenty_species_run_as_one_batch(tmp_path):
    from benchmarks.cases.batches import bryce_models
    from tests.support import data_path

    data_path("bryce")
    models = bryce_models()
    options = {"method": "laplace", "draws": 100, "seed": 1, "engine": "embedded", "progress": False}
    with quiet():
        batch = pse.fit_many(models, folder=tmp_path, **options)
    assert len(batch) == len(list(tmp_path.glob("*.nc"))) == 20
    assert np.isfinite(batch.summary()["estimate"]).all()
