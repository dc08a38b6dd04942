"""Files as people save them give the clean file's table, or a message that names the cause."""

import gzip
import re
import unicodedata

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pystaneco as pse
from tests.support import data_path

CLEAN = pd.DataFrame(
    {
        "site code": ["001", "002", "010", "011"],
        "date": pd.to_datetime(["2010-04-03", "2010-04-25", None, "2011-12-01"]),
        "névé": ["Forêt", "None", "Forêt", None],
        "lead": [1234.5, -0.25, np.nan, 12],
        "count": [3, 0, 12, 7],
    }
)


def csv(table, **options):
    return table.to_csv(index=False, lineterminator="\n", **options)


def variants(table):
    text, width = csv(table), table.shape[1]
    header, rows = text.split("\n", 1)
    yield from {
        "plain": text.encode(),
        "mark": text.encode("utf-8-sig"),
        "utf-16 tabs": csv(table, sep="\t").encode("utf-16"),
        "utf-16 unmarked": text.encode("utf-16-be"),
        "windows": text.replace("\n", "\r\n").encode("cp1252"),
        "old mac": text.replace("\n", "\r").encode(),
        "decomposed": unicodedata.normalize("NFD", text).encode(),
        "gzip": gzip.compress(text.encode()),
        "decimal commas": csv(table, sep=";", decimal=",").encode(),
        "declared": f"sep=|\n{csv(table, sep='|')}".encode(),
        "quoted": csv(table, quoting=1).encode(),
        "spaces": text.replace(",", " , ").encode(),
        "title": f"Survey of 2010\nExported,by hand{',' * (width - 2)}\n\n{text}".encode(),
        "empty rows": f"{header}\n\n  \n{rows}{',' * (width - 1)}\n\n".encode(),
        "empty column": text.replace("\n", ",\n").encode(),
        **{f"missing {word}": csv(table, na_rep=word).encode() for word in ("NA", "n/a", "#N/A", "NULL", "NaN")},
        **{
            f"dates {layout}": csv(table, date_format=layout).encode()
            for layout in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%b-%Y", "%B %d, %Y", "%Y/%m/%d", "%Y%m%d")
        },
    }.items()


@pytest.fixture
def read(tmp_path):
    def reader(content, **options):
        path = tmp_path / "my täble.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return pse.read_table(path, **options)

    return reader


@pytest.mark.parametrize("name, content", dict(variants(CLEAN)).items(), ids=list(dict(variants(CLEAN))))
def test_a_variant_gives_the_clean_table(read, name, content):
    pd.testing.assert_frame_equal(read(content), CLEAN, check_dtype=False)


@pytest.mark.slow
@pytest.mark.parametrize("file, dates", [("moss/samples.csv", []), ("thames/samples.csv", ["date"])])
def test_variants_of_the_real_tables(read, tmp_path, file, dates):
    expected = pd.read_csv(data_path(file), parse_dates=dates)[:365]
    for name, content in variants(expected):
        pd.testing.assert_frame_equal(read(content), expected, check_dtype=False, obj=name)
    expected.to_excel(tmp_path / "book.xlsx", index=False, startrow=2, startcol=1)
    pd.testing.assert_frame_equal(pse.read_table(tmp_path / "book.xlsx"), expected, check_dtype=False)


def test_a_model_takes_a_path(read, tmp_path):
    table = pse.datasets.load("meuse").samples[:30]
    read(csv(table, sep=";", decimal=",").encode("utf-16"))
    models = [
        pse.SpatialLinear("log(zinc) ~ dist", data, coords=("x", "y")) for data in (table, tmp_path / "my täble.csv")
    ]
    np.testing.assert_equal(models[0].stan_data, models[1].stan_data)


@pytest.mark.parametrize(
    "content, message, options, value",
    [
        (
            "n,a\n1,03/04/2010\n2,05/04/2010",
            "'a' has '03/04/2010' on line 2.*dayfirst",
            {"dayfirst": True},
            "2010-04-03 00:00:00",
        ),
        ("n,a\n1,25/04/10\n2,26/04/10", "two digits", {"date_format": "%d/%m/%y"}, "2010-04-25 00:00:00"),
        ("date,n\n40271,1\n40272,2", "serial date", {"date_format": "excel"}, "2010-04-03 00:00:00"),
        ("n,a\n1,<0.05\n2,0.3", "'a' has '<0.05' on line 2.*detection limit", {"text": "a"}, "<0.05"),
        ("n,a\n1,-9999\n2,3\n3,50000", "'a' has '-9999'.*missing value", {"missing_values": [-9999]}, "nan"),
        ("n,a\n1,-9999.0\n2,3\n3,-5", "missing value", {"missing_values": []}, "-9999.0"),
        ("n;a\n1;1.234\n2;2.345", "'a' has '1.234'.*decimal", {"decimal": ","}, "1234"),
        ("n\ta\n1\t1,234\n2\t2,345", "decimal", {"decimal": ","}, "1.234"),
        ("n,a\nm,mg/kg\n1,2.5\n2,3", "'m' on line 2, among numbers", {"skip": [2]}, "2.5"),
        ("n,a\nx,2\ny,3\nTotal,5", "line 4 looks like a summary", {"skip": [4]}, "2"),
        ("n,a\n1,Дуб\n".encode("cp1251"), "line 2 is not valid UTF-8", {"encoding": "cp1251"}, "Дуб"),
        ("n,0.5\n1,2\n2,3", "holds values", {"header": 1}, "2"),
    ],
)
def test_an_ambiguity_is_named_and_an_option_settles_it(read, content, message, options, value):
    with pytest.raises(pse.InputError, match=message):
        read(content)
    table = read(content, **options)
    assert str(table["date" if "date" in table else table.columns[1]][0]) == value


@pytest.mark.parametrize(
    "content, message",
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,a\n1,2", "more than one column is named 'a'"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8", "line 4 has 2 fields"),
        ("a,b\n1,2\n1,2\n3,4,5", "line 4 has 3 fields"),
        ("a,b\n1,2,5\n3,4,5\n6,7,5", "has 3 fields|holds values"),
        ("1.5,2\n3,4", "holds values"),
        ('a,b\n1,"x\n2,y', "line 2 has a quotation mark"),
        ("a,b\n1,#DIV/0!\n2,3\n3,4", "'#DIV/0!' on line 2"),
        ("a,b\n1,2010-02-30\n2,2010-03-01", "not a valid date"),
        ("a,b\n1,2010-13-01\n2,2010-03-01", "not a valid date"),
        ("a,b\n1,13/01/2010\n2,01/13/2010", "month first, but also"),
        (gzip.compress(b"a,b\n1,2\n" * 99)[:30], "truncated"),
        (b"PK\x03\x04 not a workbook", "damaged workbook"),
    ],
)
def test_a_broken_file_is_refused(read, content, message):
    with pytest.raises(pse.InputError, match=message):
        read(content)


def test_labels_that_differ_in_case_or_spacing_are_merged_aloud(read):
    content = "n,kind\n1,Very High\n2,very  high\n3,Very High\n4,Low"
    with pytest.warns(pse.InputWarning, match="very high as Very High"):
        assert list(read(content)["kind"]) == ["Very High"] * 3 + ["Low"]
    assert read(content, text="kind")["kind"].nunique() == 3


def test_numbers_and_codes(read):
    table = read("a;b;c;d;e;f\n1.234,5;−2e3;12A;<5;-9999;TRUE\n2,5;-;13;5-25;-20000;false\n1;1;14;>25;5000;TRUE")
    assert table.iloc[0].tolist() == [1234.5, -2000, "12A", "<5", -9999, True]
    assert np.isnan(table["b"][1])
    assert list(read(",a,b\n0,1,2\n1,3,4").columns) == ["column_1", "a", "b"]


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for row in (["site", "value"], [1, 1.234], [2, 2.345]):
        book.active.append(row)
    book.active["A2"].number_format = book.active["A3"].number_format = "000"
    book.create_sheet("Read me", 0).append(["Collected in 2010."])
    book.save(path)
    assert list(pse.read_table(path)) == ["site", "value"]
    del book["Read me"]
    book.copy_worksheet(book.active).title = "2011"
    book.save(path)
    with pytest.raises(pse.InputError, match=re.escape("'Sheet', '2011'. Choose one")):
        pse.read_table(path)
    assert pse.read_table(path, sheet=0).to_dict("list") == {"site": ["001", "002"], "value": [1.234, 2.345]}
    book.active["B3"] = "=B2*2"
    book.save(path)
    with pytest.raises(pse.InputError, match="cell B3 has a formula with no value"):
        pse.read_table(path, sheet="Sheet")
