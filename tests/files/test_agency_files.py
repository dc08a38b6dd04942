"""A code is never read as a number, nor a missing-value code as data. Advice, when followed, works."""

import os
import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pystaneco as pse
from pystaneco.inputs.time import Times
from tests.support import contract


def saved(folder, **columns):
    pd.DataFrame(columns).assign(row=lambda table: table.index).to_csv(folder / "a.csv", index=False)
    return folder / "a.csv"


@pytest.mark.parametrize("codes", [["31E2", "32E3", "36E1"], ["31E2", "31F2", "32E9"], ["1E5", "2E6"], ["10e1", "12"]])
def test_codes_with_an_e_stay_as_they_are(codes, tmp_path):
    with pytest.warns(pse.InputWarning, match="looks like a code"):
        assert pse.read_table(saved(tmp_path, box=codes))["box"].tolist() == codes


@pytest.mark.parametrize("values", [["1e+05", "12"], ["1.5E3", "2E4"], ["1E-4", "3E2"], ["1e5", "250", "17"]])
def test_powers_of_ten_are_numbers(values, tmp_path):
    assert pse.read_table(saved(tmp_path, v=values))["v"].tolist() == [float(value) for value in values]


@pytest.mark.parametrize(
    ("code", "low", "high"), [(-9, 100, 120), (-9, 0, 400), (-9.9, 2, 9), (-888, 0, 5), (-1, 30, 36)]
)
def test_a_missing_value_code_is_named_and_the_advice_works(code, low, high, tmp_path):
    values = np.linspace(low, high, 30).round(1)
    path = saved(tmp_path, v=np.where(np.arange(30) % 10, values, code))
    with pytest.raises(pse.InputError, match=re.escape(f"missing_values=[{code}]")):
        pse.read_table(path)
    assert pse.read_table(path, missing_values=[code])["v"].isna().sum() == 3
    assert pse.read_table(path, missing_values=[])["v"].min() == code


@pytest.mark.parametrize("values", [[-9, -4, 0, 3, 12], [-1, 0, 1, -1, -1, 0], [-2, 5, 40, 11]])
def test_ordinary_negative_numbers_are_data(values, tmp_path):
    assert pse.read_table(saved(tmp_path, v=values))["v"].tolist() == values


@pytest.mark.slow
@given(
    coding=st.sampled_from([("%Y%m%d", "D"), ("%Y%m", "MS"), ("%Y%j", "D"), ("%Y%m%d%H", "h"), ("%y%m%d", "D")]),
    before=st.integers(4, 200),
    after=st.integers(4, 200),
)
def test_a_series_of_date_codes_of_any_length_is_named_and_the_advice_works(coding, before, after):
    layout, step = coding
    dates = pd.date_range(end="2021-01-01", periods=before, freq=step).union(
        pd.date_range("2021-01-01", periods=after, freq=step)
    )
    table = pd.DataFrame({"t": dates.strftime(layout).astype(np.int64)})
    with pytest.raises((pse.InputWarning, pse.InputError), match="holds codes") as caught:
        Times.of(table, "t")
    converted = eval(re.search(r"pandas\.to_datetime.*\)", str(caught.value))[0], {"pandas": pd, "table": table})
    assert Times.of(table.assign(t=converted), "t").count == len(dates)


@pytest.mark.parametrize(
    "times", [range(1990, 2021), range(0, 600, 10), range(200001, 200012), [202001, 202101, 202201]]
)
def test_ordinary_numbers_are_not_taken_for_codes(times):
    assert Times.of(pd.DataFrame({"t": times}), "t").count == len(times)


@pytest.mark.parametrize("layout", ["%d-%b-%y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y %H:%M", "%b %d, %y", "%d %B %y"])
def test_the_layout_that_is_offered_reads_the_dates(layout, tmp_path):
    dates = pd.to_datetime(["2017-05-30", "2017-06-14", "2018-01-02"])
    path = saved(tmp_path, date=dates.strftime(layout))
    with pytest.raises(pse.InputError, match="two digits") as caught:
        pse.read_table(path)
    offered = re.search(r'date_format="([^"]+)"', str(caught.value))[1]
    assert pse.read_table(path, date_format=offered)["date"].tolist() == list(dates)
    with pytest.raises(pse.InputError, match="does not match the format"):
        pse.read_table(path, date_format={"date": "%y:%j"})


@pytest.mark.parametrize("sites", [1, 2])
def test_an_rdb_file_is_read(sites, tmp_path):
    notes = ["# Made-up records", '# Questions, and "corrections, go to the office', "#"] + ["#  a, flag"] * 400
    rows = [f"USGS\t09990001\t{2000 + k}-04-11\t{900 + k}\t{'5,C' if k == 2 else ''}" for k in range(6)]
    block = [*notes, "agency_cd\tsite_no\tpeak_dt\tpeak_va\tpeak_cd", "5s\t15s\t10d\t8n\t33s", *rows]
    (tmp_path / "peaks.txt").write_text("\n".join(block * sites) + "\n")
    table = pse.read_table(tmp_path / "peaks.txt")
    assert table["peak_va"].tolist() == list(range(900, 906)) * sites and set(table["site_no"]) == {"09990001"}
    assert table["peak_dt"].dt.year.max() == 2005


def test_a_wide_export_is_not_refused_for_columns_that_nobody_needs(tmp_path):
    rng = np.random.default_rng(0)
    columns = {f"RESULT_{k}": rng.uniform(1, 9, 12).round(2) for k in range(20)}
    columns |= {f"NOTE_{k}": ["120614.1", "120615.2", "see lab"] * 4 for k in range(9)}
    path = saved(tmp_path, **columns, NH4_BATCH_ID=["120614.1", "120615.2", "120615.2-R"] * 4, DEPTH=[-999, 3, 4] * 4)
    with pytest.warns(pse.InputWarning, match="stay as text") as caught:
        table = pse.read_table(path)
    assert len(caught) == 1 and len(str(caught[0].message)) < 250
    assert table["NH4_BATCH_ID"][2] == "120615.2-R" and table["RESULT_3"].dtype == float
    pse.SpatialLinear("RESULT_1 ~ NH4_BATCH_ID", table, covariance=None)
    with pytest.raises(pse.InputError, match="missing_values=") as refused:
        pse.SpatialLinear("DEPTH ~ 1", table, covariance=None)
    assert len(str(refused.value)) < 1500
    pse.SpatialLinear("DEPTH ~ 1", table.assign(DEPTH=table["DEPTH"].astype(float).clip(0)), covariance=None)


def test_a_narrow_table_keeps_its_batch_numbers_as_text(tmp_path):
    with pytest.warns(pse.InputWarning, match="'batch' stay as text"):
        assert pse.read_table(saved(tmp_path, batch=["1.1", "1.2", "1.2-R"]))["batch"][0] == "1.1"


def test_a_zip_of_one_table_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("export/hauls.csv", "README.txt", "__MACOSX/._hauls.csv"):
            archive.writestr(name, "a;b\n1;2,5\n")
    assert pse.read_table(tmp_path / "a.zip").to_numpy().tolist() == [[1, 2.5]]
    with zipfile.ZipFile(tmp_path / "a.zip", "a") as archive:
        archive.writestr("catches.csv", "c\n1\n")
    with pytest.raises(pse.InputError, match="'catches.csv'. Unpack it"):
        pse.read_table(tmp_path / "a.zip")


def test_the_land_use_mixtures_advice_is_its_own(tmp_path):
    tests = contract("land_use_mixture")
    model = tests.build(tests.table())
    column = model._network.response.columns[0]

    def build(value, **options):
        table = model.data.astype({column: object})
        table.iloc[5, table.columns.get_loc(column)] = value
        table.to_csv(tmp_path / "a.csv", index=False)
        return model._rebuild(response=f"log({column})", samples=tmp_path / "a.csv", **options)

    for value, options, advice in (("<7", {}, "pass censored=True"), ("0", {"censored": True}, "under its limit")):
        with pytest.raises(pse.InputError, match=advice) as caught:
            build(value, **options)
        assert "Spatial" not in str(caught.value)
    assert build("<7", censored=True)._network.row_side.sum() == 1


@pytest.mark.skipif(os.name != "posix", reason="needs permission bits")
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_over_a_file_keeps_its_permissions(mode, tmp_path):
    fit = pse.SpatialLinear("c ~ 1", pd.DataFrame({"c": np.arange(9.0)}), covariance=None).fit("reml")
    fit.save(tmp_path / "fit.nc").chmod(mode)
    assert fit.save(tmp_path / "fit.nc").stat().st_mode & 0o777 == mode


def test_a_workbook_with_typed_decimal_commas_has_points_for_thousands_but_in_its_true_numbers(tmp_path):
    table = pd.DataFrame({"zinc": ["0,5", "1,25"], "count": [3, "1.200"]})
    table.to_excel(tmp_path / "typed.xlsx", index=False)
    assert pse.read_table(tmp_path / "typed.xlsx")["count"].tolist() == [3, 1200]
    table.assign(depth=[1.234, 5.678]).to_excel(tmp_path / "mixed.xlsx", index=False)
    with pytest.raises(pse.InputError, match="'1.200'.*decimal or for thousands"):
        pse.read_table(tmp_path / "mixed.xlsx")
    read = pse.read_table(tmp_path / "mixed.xlsx", decimal=",")
    assert read.to_dict("list") == {"zinc": [0.5, 1.25], "count": [3, 1200], "depth": [1.234, 5.678]}
