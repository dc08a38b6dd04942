"""Whatever `save` accepts, `load` opens whole."""

import datetime
import uuid
import zoneinfo
from decimal import Decimal
from fractions import Fraction

import dateutil.tz
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import pystaneco as pse
from tests.support import quiet

ROWS = 6
DATES = pd.date_range("2023-01-01", periods=ROWS, freq="2MS")
ZONES = [
    "Europe/Paris",
    zoneinfo.ZoneInfo("America/St_Johns"),
    datetime.UTC,
    datetime.timezone(datetime.timedelta(hours=-8), "PST"),
    dateutil.tz.tzutc(),
    dateutil.tz.gettz("Australia/Sydney"),
    dateutil.tz.tzoffset("plus", 5400),
]


def objects(*values):
    return pd.Series(np.fromiter(values * ROWS, object)[:ROWS], dtype=object)


def arrow(values, kind):
    return pd.Series(pa.array((values * ROWS)[:ROWS], kind), dtype=pd.ArrowDtype(kind))


COLUMNS = {
    **{f"zone {zone}": pd.Series(DATES.tz_localize(zone)) for zone in ZONES},
    **{
        kind: pd.Series(range(ROWS)).astype(kind)
        for kind in ("int8", "uint64", "float16", "complex128", "Int16", "Float32")
    },
    **{
        f"{kind} gaps": pd.Series(["a", None] * 3, dtype=kind)
        for kind in (object, "string", "category", "string[pyarrow]")
    },
    "huge": pd.Series([2**63 + 5] * ROWS, dtype="uint64"),
    "nullable flags": pd.Series([True, None] * 3, dtype="boolean"),
    "sparse": pd.Series(pd.arrays.SparseArray([0, 1.5] * 3)),
    "periods": pd.Series(DATES.to_period("Q")),
    "intervals": pd.Series(pd.interval_range(0, ROWS)),
    "dated intervals": pd.Series(pd.interval_range(DATES[0].tz_localize("Europe/Paris"), periods=ROWS)),
    "bins": pd.Series(pd.cut(range(ROWS), 2)),
    "zoned categories": pd.Series(DATES.tz_localize(ZONES[5])).astype("category"),
    "durations": pd.Series(pd.to_timedelta([1.5, None] * 3, "h")),
    "ancient": pd.Series(np.array(["1066-10-14"] * ROWS, "datetime64[s]")),
    "clock": objects(datetime.time(9, 30), datetime.date(1500, 1, 2), datetime.timedelta(days=3), None, pd.NA, pd.NaT),
    "zoned objects": objects(*(pd.Timestamp("2023-07-01", tz=zone) for zone in ZONES[:6])),
    "exact": objects(Decimal("1.10"), Fraction(1, 3), uuid.UUID(int=7), 10**30, b"\0\xff", "\udcff"),
    "containers": objects([1, [2]], {"a": {1}}, (1, 2), frozenset("ab")),
    "shapes": objects(shapely.Point(1, 2), shapely.box(0, 0, 1, 1)),
    "arrow decimals": arrow([Decimal("1.25"), None], pa.decimal128(5, 2)),
    "arrow dictionary": arrow(["a", "b"], pa.dictionary(pa.int8(), pa.string())),
    "arrow structs": arrow([{"a": 1}], pa.struct([("a", pa.int64())])),
    "arrow bytes": arrow([b"ab", None], pa.binary()),
    "arrow zoned": arrow([1, None], pa.timestamp("s", "Asia/Tokyo")),
}
INDEXES = [
    pd.RangeIndex(ROWS),
    pd.Index(list("aabbcc"), name="site"),
    pd.MultiIndex.from_arrays([list("aabbcc"), DATES.tz_localize(ZONES[3])]),
    pd.Index([(row, "a") for row in range(ROWS)], tupleize_cols=False),
    DATES.to_period("M"),
    pd.Index(arrow([1, 2, 3], pa.int32())),
]


def saved_and_opened(table, folder):
    data = table.assign(z=np.sin(np.arange(ROWS)))
    with quiet():
        fit = pse.SpatialLinear("z ~ 1", data, covariance=None).fit("reml")
    return fit.model.data, pse.load(fit.save(folder / "fit.nc")).model.data


def assert_same(before, after):
    assert list(after.index) == list(before.index) and after.index.names == before.index.names
    for name in before:
        assert list(map(str, after[name])) == list(map(str, before[name])), name
        assert after[name].isna().tolist() == before[name].isna().tolist(), name
        assert type(after[name].dtype) is type(before[name].dtype), name


def test_every_kind_of_unused_column_comes_back(tmp_path):
    before, after = saved_and_opened(pd.DataFrame(COLUMNS), tmp_path)
    assert_same(before, after)
    assert list(map(type, after["exact"])) == list(map(type, before["exact"]))


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.sampled_from(list(COLUMNS)), max_size=4, unique=True), st.sampled_from(INDEXES))
def test_on_any_index(tmp_path_factory, names, index):
    table = pd.DataFrame({name: COLUMNS[name] for name in names}, index=range(ROWS)).set_axis(index)
    assert_same(*saved_and_opened(table, tmp_path_factory.mktemp("fit")))


def test_an_object_of_no_known_type_is_saved_as_text_aloud(tmp_path):
    with pytest.warns(pse.InputWarning, match="'odd' holds objects of type slice"):
        _, after = saved_and_opened(pd.DataFrame({"odd": objects(slice(1, 2), "a")}), tmp_path)
    assert after["odd"].tolist()[:2] == ["slice(1, 2, None)", "a"]
