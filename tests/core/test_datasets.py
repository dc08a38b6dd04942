import hashlib
import shutil

import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.datasets import _loading
from pystaneco.datasets._source import Source

CONTENT = b"site;n\n001;3\n"


@pytest.fixture
def toy(mirror, monkeypatch, tmp_path):
    source = Source(
        credit="a test",
        files=("rows.csv.gz",),
        originals={"toy/a.txt": hashlib.sha256(CONTENT).hexdigest()},
        convert=lambda folder: {"rows": pd.read_csv(folder / "a.txt", sep=";", dtype=str)},
        text_columns=("site",),
    )
    monkeypatch.setitem(_loading.LOCAL, "toy", source)
    monkeypatch.delenv("PYSTANECO_DATA", raising=False)
    monkeypatch.setenv("PYSTANECO_CACHE", str(tmp_path))
    (mirror.folder / "toy").mkdir()
    yield mirror.folder / "toy" / "a.txt"
    shutil.rmtree(mirror.folder / "toy")


def test_a_download_is_checked_converted_and_cached(toy):
    toy.write_bytes(CONTENT + b"002;4\n")
    with pytest.raises(pse.InputError, match="does not have the sha256"):
        pse.datasets.load("toy")
    toy.write_bytes(CONTENT)
    assert pse.datasets.load("toy").rows.to_dict("records") == [{"site": "001", "n": 3}]
    toy.unlink()
    assert len(pse.datasets.load("toy").rows) == 1


def test_offline_it_says_what_to_fetch_and_where_to_put_it(toy, tmp_path):
    folder = tmp_path / "data" / "toy" / "original"
    with pytest.raises(pse.InputError, match=f"(?s)toy/a.txt.*into {folder}"):
        pse.datasets.load("toy")
    (folder / "a.txt").write_bytes(CONTENT)
    assert len(pse.datasets.load("toy").rows) == 1


def test_names_and_data_without_a_download(toy):
    assert len(pse.datasets.load("meuse").samples) == 155
    with pytest.raises(pse.InputError, match="Did you mean 'moss'"):
        pse.datasets.load("mos")
    with pytest.raises(pse.InputError, match="PYSTANECO_DATA"):
        pse.datasets.load("fish")
