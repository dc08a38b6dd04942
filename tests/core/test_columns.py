"""A result never depends on how a column is stored, and nothing that was typed in a formula is dropped in silence."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pystaneco as pse
from pystaneco.inputs.formulas import Design
from pystaneco.inputs.labels import label_codes
from pystaneco.inputs.ordinal import OrdinalScale
from pystaneco.inputs.tables import as_table
from tests.support import Inline, contract

WHOLE = [
    "int16",
    "uint16",
    "int32",
    "uint64",
    "Int16",
    "UInt32",
    "int16[pyarrow]",
    "float32",
    "Float32",
    "float[pyarrow]",
    object,
    "Sparse[int16]",
]
TEXT = [object, "string", "string[pyarrow]", "large_string[pyarrow]", "category"]
FLAGS = [bool, "boolean", "bool[pyarrow]", object]


def survey(rows=40):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"elev": rng.integers(100, 2500, rows), "soil": np.resize(["01", "02", "07"], rows)})
    return table.assign(wet=np.arange(rows) % 2 == 0, z=rng.normal(size=rows), a=rng.normal(size=rows))


def reml(formula, table):
    return pse.SpatialLinear(formula, table, covariance=None).fit("reml", engine="embedded")


@settings(max_examples=40)
@given(*[st.sampled_from(kinds) for kinds in (WHOLE, TEXT, FLAGS) * 2])
def test_a_design_is_the_same_in_every_dtype(whole, text, flag, new_whole, new_text, new_flag):
    table, terms = survey(), "I(elev**6 / 1e18) + I(-elev) + soil + wet"
    design = Design(terms, as_table(table.astype({"elev": whole, "soil": text, "wet": flag})))
    elev = table["elev"].to_numpy(float)
    expected = np.column_stack(
        [0 * elev + 1, elev**6 / 1e18, -elev, table["soil"] == "02", table["soil"] == "07", table["wet"]]
    )
    np.testing.assert_allclose(design.x, expected, rtol=1e-12)
    assert design.names == ["Intercept", "I(elev ** 6 / 1e+18)", "I(-elev)", "soil[T.02]", "soil[T.07]", "wet"]
    new = as_table(table[:2].astype({"elev": new_whole, "soil": new_text, "wet": new_flag}))
    np.testing.assert_allclose(design.matrix(new), expected[:2], rtol=1e-12)


def test_an_int16_elevation_gives_least_squares():
    table = survey()
    fit = reml("z ~ elev + I(elev**2)", table.astype({"elev": "int16"}))
    expected = np.polyfit(table["elev"].astype(float), table["z"], 2)
    np.testing.assert_allclose(fit.summary()["estimate"][:3], expected[::-1], rtol=1e-6)
    predicted = fit.predict(pd.DataFrame({"elev": [2000]}, dtype="int16"))["estimate"][0]
    assert predicted == pytest.approx(np.polyval(expected, 2000))


def test_a_factor_of_numbers_keeps_its_spelling_and_takes_any_storage():
    table = survey().assign(year=np.resize([2001, 2002, 2005, 2001], 40))
    design = Design("C(year) + a:I(year**6)", table)
    assert design.names[1:3] == ["C(year)[T.2002]", "C(year)[T.2005]"]
    np.testing.assert_allclose(design.x[:, 3], table["a"] * table["year"].astype(float) ** 6)
    for kind in (float, str, "category", "Int16"):
        np.testing.assert_array_equal(design.matrix(table.astype({"year": kind})), design.x)


FOLDERS = [path.parent.name for path in sorted(Path(__file__).parents[1].glob("*/test_contract.py"))]


@pytest.mark.slow
@pytest.mark.parametrize("folder", FOLDERS)
def test_every_model_gives_stan_the_same_data_from_any_library(folder):
    import polars
    import pyarrow

    tests = contract(folder)
    table = tests.table().reset_index(drop=True)
    narrow = table.astype(dict.fromkeys(table.select_dtypes("int64"), "int16"))
    expected = tests.build(table).stan_data
    stored = [narrow, narrow.convert_dtypes(), narrow.convert_dtypes(dtype_backend="pyarrow"), pyarrow.table(narrow)]
    for copy in [*stored, polars.from_pandas(narrow), table.set_index(list(table.columns[:-1]))]:
        np.testing.assert_equal(tests.build(copy).stan_data, expected)


@pytest.mark.parametrize("left", ["log(elev) - a", "z - 1", "z / 1000", "2 * z", "-z", "z + 1", "z + 0"])
def test_arithmetic_on_the_left_must_say_so(left):
    with pytest.raises(pse.InputError, match=r"write I\("):
        reml(f"{left} ~ wet", survey())


def test_a_minus_that_removes_nothing_gets_a_warning():
    for right in ("a - elev", "log(elev) - a", "-a"):
        with pytest.warns(pse.InputWarning, match="removes no term"):
            pse.SpatialLinear(f"z ~ {right}", survey(), covariance=None)
    for right in ("a - 1", "a * wet - a:wet", "I(a - elev)", "{a - elev}", "-1 + a"):
        pse.SpatialLinear(f"z ~ {right}", survey(), covariance=None)


@pytest.mark.parametrize(
    "term",
    [
        "I(center(a) * center(a))",
        "I(scale(center(a)) + center(a) * scale(center(a)))",
        "bs(a, df=4)",
        "cr(a, df=4)",
        "cc(a, df=4)",
    ],
)
def test_a_row_is_predicted_alone_as_among_all(term):
    table = survey()
    design = Design(term, table)
    assert design.has_intercept and all(name.startswith(term) for name in design.names[1:])
    np.testing.assert_allclose(design.matrix(table[:3]), design.x[:3], atol=1e-12)
    assert np.isfinite(design.matrix(table.assign(a=table["a"] * 3))).all()


def test_a_natural_spline_goes_on_straight_and_no_fold_is_lost():
    design = Design("cr(a, df=4)", survey())
    np.testing.assert_allclose(np.diff(design.matrix(pd.DataFrame({"a": [5, 6, 7]})), 2, axis=0), 0, atol=1e-9)
    model = pse.SpatialLinear("z ~ bs(a, df=4)", survey(), covariance=None)
    assert pse.cross_validate(model, k=3, method="reml", executor=Inline(), progress=False).summary()["n"].item() == 40


@pytest.mark.parametrize("name", ["Treatment", "Sum", "C", "scale", "log"])
def test_a_column_may_have_a_transforms_name(name):
    table = survey()
    terms = "C({}, Treatment('02')) + log(elev) + scale(a) + C(wet, Sum)"
    np.testing.assert_array_equal(
        Design(terms.format(name), table.assign(**{name: table["soil"]})).x, Design(terms.format("soil"), table).x
    )


def test_labels_match_by_what_they_say():
    day = pd.Timestamp("2020-01-02")
    assert label_codes(["1", 2.0, "2.0", None, "x", np.float32(0.1)], [1, 2, 0.1]).tolist() == [0, 1, 1, -1, -1, 2]
    assert label_codes([1, "1", 2, "02"], ["001", "2", "02"]).tolist() == [0, -1, -1, 2]
    assert label_codes(["2020-01-02", day.date(), "True"], [day, True]).tolist() == [0, 0, 1]


@given(st.sets(st.integers(0, 6), min_size=2), st.sampled_from(["int8", "float64", "Int64", object]))
def test_no_class_is_renumbered(seen, kind):
    table = pd.DataFrame({"k": sorted(seen)}).astype(kind)
    if seen not in ({0, 5},):  # a scale in fives
        assert OrdinalScale.declare(table, "k", lowest=0).codes(table).tolist() == sorted(seen)
    assert OrdinalScale.declare(table.assign(other=1), "k", among=["other"]).levels[0] == min(1, *seen)


def test_classes_that_are_plainly_not_steps_are_taken_as_seen_aloud():
    assert OrdinalScale.declare(pd.DataFrame({"k": [10, 20, 40]}), "k").levels == (10, 20, 30, 40)
    with pytest.warns(pse.InputWarning, match="taken to be 0, 3, 38, 88"):
        assert len(OrdinalScale.declare(pd.DataFrame({"k": [0, 3, 38, 88]}), "k").levels) == 4
