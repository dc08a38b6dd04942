"""Raw records, shares and graphs: what is put right, and what is refused."""

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from tests.land_use_mixture.rivers import TRUTH, USES, mixture, samples, sites
from tests.support import dataset


def assert_same_input(first, second):
    for name, value in first.stan_data.items():
        np.testing.assert_allclose(second.stan_data[name], value, atol=1e-8, err_msg=name)
    np.testing.assert_array_equal(first._network.graph.edges, second._network.graph.edges)


def changed(table, row, **values):
    return table.assign(**{column: table[column].mask(table.index == row, value) for column, value in values.items()})


@pytest.mark.parametrize("factor", [100, 0.97, 5400])
def test_shares_are_normalised(factor):
    assert_same_input(mixture(), mixture(sites=sites().assign(**(sites()[USES] * factor))))


def test_order_names_and_units_change_nothing():
    names = dict(zip(TRUTH, [80, 7, 61, 5, 44, 3, 22, 1], strict=True))
    listed = sites().assign(
        site=lambda d: d["site"].map(names), x=lambda d: 1000 * d["x"] + 4e6, y=lambda d: 1000 * d["y"]
    )
    table = samples().assign(site=lambda d: d["site"].map(names)).sample(frac=1, random_state=0)
    assert_same_input(mixture(), mixture(table, sites=listed[::-1]))


def test_one_table_files_iso_text_and_geometry(tmp_path):
    geopandas = pytest.importorskip("geopandas")
    assert_same_input(mixture(), mixture(samples().merge(sites()), sites=None))
    assert_same_input(mixture(), mixture(samples().astype({"date": str})))
    assert_same_input(
        mixture(), mixture(samples().assign(date=lambda d: d["date"].dt.tz_localize("Australia/Adelaide")))
    )
    samples().to_csv(tmp_path / "samples.csv", index=False)
    sites().to_csv(tmp_path / "sites.csv", index=False)
    assert_same_input(mixture(), mixture(tmp_path / "samples.csv", sites=tmp_path / "sites.csv"))
    located = geopandas.GeoDataFrame(sites(), geometry=geopandas.points_from_xy(sites()["x"], sites()["y"]))
    assert_same_input(mixture(), mixture(sites=located, coords=None))


def test_times_as_numbers():
    months = samples().assign(date=lambda d: np.rint((d["date"] - d["date"].min()).dt.days / 30.4375))
    assert_same_input(mixture(months.assign(date=months["date"] / 12)), mixture(months, year_length=12))
    with pytest.raises(pse.InputError, match="give year_length="):
        mixture(months)


def test_calendar_steps_are_even_and_local_days_survive_a_clock_change():
    table = samples(kept=1)
    starts = pd.date_range("2015-02-01", periods=31, freq="MS")
    months = [
        starts[:-1] + (starts[1:] - starts[:-1]) / 2,
        starts[1:] - pd.Timedelta(days=1),
        starts[1:].to_period("M"),
    ]
    for times in (*months, starts[:-1] + pd.Timedelta(days=27), starts[:-1] - starts[0]):
        data = mixture(table.assign(date=times.take(np.tile(np.arange(30), 8)))).stan_data
        assert (data["gap"].tolist(), set(data["count"])) == ([1], {30})
    daily = samples(400, 1, kept=1)
    assert_same_input(mixture(daily), mixture(daily.assign(date=daily["date"].dt.tz_localize("Europe/Paris"))))


@pytest.mark.parametrize(("layout", "year_length"), [("%Y%m", None), ("%Y%m", 12), ("%Y%m%d", 365)])
def test_a_code_is_not_taken_for_a_time(layout, year_length):
    with pytest.raises(pse.InputError, match="holds codes like 201501"):
        mixture(samples().assign(date=lambda d: d["date"].dt.strftime(layout).astype(int)), year_length=year_length)


def test_seasons_are_not_taken_for_months():
    table = samples(12, kept=1).assign(date=[f"{2000 + k}-{k + 1:02d}" for k in range(12)] * 8)
    with pytest.raises(pse.InputError, match="neither a number nor a date"):
        mixture(table)


@pytest.mark.parametrize("place", [lambda x: (x + 355) % 360 - 180, lambda x: (x - 5) % 360])
def test_sites_across_the_end_of_the_longitudes_keep_their_neighbours(place):
    moved, home = (mixture(sites=sites().assign(x=x), lonlat=True) for x in (place(sites()["x"]), sites()["x"] + 20))
    assert set(map(frozenset, moved.neighbours().to_numpy())) == set(map(frozenset, home.neighbours().to_numpy()))


def test_sites_are_matched_however_their_names_are_stored():
    def numbered(table, kind, columns=("site",)):
        return table.assign(**{name: table[name].map(lambda site: kind(ord(site))) for name in columns})

    graph = numbered(mixture().neighbours(), str, ("site", "neighbour"))
    model = mixture(numbered(samples(), float), sites=numbered(sites(), int), graph=graph)
    assert_same_input(mixture(), model)
    fit, new = model.fit("em", seed=1), sites().assign(date="2016-01-01")
    pd.testing.assert_frame_equal(fit.predict(numbered(new, str)), fit.predict(numbered(new, int)[["site", "date"]]))


def test_irregular_dates_gaps_and_repeats_go_on_a_weekly_grid():
    table = samples(110, 7, kept=1)
    shifted = table.assign(date=table["date"] + pd.to_timedelta(np.resize([0, 2, -2, 1, -1], len(table)), unit="D"))
    repeats = pd.concat([shifted.assign(nitrate=table["nitrate"] * factor) for factor in (2, 0.5)], ignore_index=True)
    assert_same_input(mixture(table), mixture(repeats))
    gappy = table.assign(nitrate=table["nitrate"].mask(table.index.isin([5, 6, 7])))
    assert_same_input(mixture(gappy), mixture(gappy.dropna()))
    assert mixture(gappy).stan_data["gap"].tolist() == [1, 4]
    assert len(mixture(gappy).data) == len(table)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sites": changed(sites(), 2, urban=-0.1)}, "share of 'urban' is negative in row 'c'"),
        ({"sites": changed(sites(), 0, forest=0, arable=0)}, "share is zero in row 'a'"),
        ({"sites": changed(sites(), 3, forest=np.nan)}, "Sites 'd' have samples, but no 'forest'"),
        ({"sites": changed(sites(), 3, x=np.nan)}, "Sites 'd' have samples, but no 'x'"),
        ({"sites": sites()[1:]}, "Sites 'a' have samples, but no row"),
        ({"sites": changed(sites(), 1, site="a")}, "repeat a 'site' in row 1"),
        ({"table": samples().query("site != 'b' or date < '2015-11'")}, "sites 'b' span under a year"),
        ({"table": samples().query("site == 'b'")}, "two or more sites"),
        ({"table": changed(samples().astype({"date": str}), 4, date="03/04/2016")}, r"03/04/2016.* in row 4"),
        ({"table": samples().assign(date=lambda d: d["date"].dt.strftime("%d/%m/%Y"))}, "date like"),
        ({"table": changed(samples(), 4, date=pd.NaT)}, "'date' is missing in row 4"),
        ({"table": changed(samples(), 9, nitrate=0)}, "not finite in row 9"),
        ({"table": changed(samples().merge(sites()), 0, x=5), "sites": None}, "sites 'a' differ between samples"),
        ({"land_uses": ["forest", "arabel"]}, "Did you mean 'arable'"),
        ({"land_uses": "forest"}, "two or more different columns"),
        ({"noise": "seperate"}, "Did you mean 'separate'"),
        ({"coords": None}, "need coords= or graph="),
        ({"graph": pd.DataFrame({"from": ["a"], "to": ["q"]})}, r"unknown label \('q'\)"),
        ({"coupling": -1}, "zero or more"),
        ({"coupling": 1, "spatial": False}, "needs spatial=True"),
        ({"harmonics": 6}, "at most 5"),
        ({"year_length": 52}, "times that are numbers"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(pse.InputError, match=message):
        mixture(**options)


def test_a_constant_response_is_refused():
    with pytest.raises(pse.InputError, match="constant at every site"):
        mixture(samples().assign(nitrate=3.0)).fit("em")


def test_a_response_without_noise_is_named():
    table = samples(noise=(0, 0, 0))
    with pytest.raises(pse.InputError, match="has no noise"):
        mixture(table).fit()


def test_sites_without_shares_can_be_dropped_with_their_edges():
    graph = mixture().neighbours()
    with pytest.warns(pse.InputWarning, match=r"Sites 'd' .* Dropped their \d+ of 218 samples"):
        model = mixture(sites=changed(sites(), 3, forest=np.nan), graph=graph, missing="drop")
    assert set(model.data["site"]) == set("abcefgh")
    assert len(model.neighbours()) == np.sum((graph != "d").all(axis=1))


def test_warnings_of_partial_shares_and_degrees():
    with pytest.warns(pse.InputWarning, match="'f', 'g' sum to under 80%"):
        mixture(land_uses=["forest", "arable"])
    with pytest.warns(pse.InputWarning, match="look like degrees"):
        mixture(sites=sites().rename(columns={"x": "lon", "y": "lat"}), coords=("lon", "lat"))


def test_collinear_and_repeated_coordinates_give_a_graph():
    pairs = mixture(sites=sites().assign(x=range(8), y=range(0, 16, 2))).neighbours().to_numpy()
    assert ["".join(pair) for pair in pairs] == ["ab", "bc", "cd", "de", "ef", "fg", "gh"]
    pairs = mixture(sites=changed(sites(), 6, x=0.0, y=0.2)).neighbours().to_numpy()
    assert {"a", "g"} in [set(pair) for pair in pairs]
    assert set(pairs.ravel()) == set(TRUTH)


def test_a_given_graph_replaces_the_coordinates():
    model = mixture(coords=None, graph=pd.DataFrame({"from": ["a", "h", "c"], "to": ["h", "a", "f"]}))
    assert sorted("".join(sorted(pair)) for pair in model.neighbours().to_numpy()) == ["ah", "cf"]


def test_thames():
    thames = dataset("thames")
    options = {"coords": ("lon", "lat"), "lonlat": True, "land_uses": list(thames.sites.columns[-5:])}
    with pytest.raises(pse.InputError, match="'TC13'"):
        pse.LandUseMixture("log(nitrate)", thames.samples, thames.sites, **options)
    with pytest.warns(pse.InputWarning, match="Dropped their"):
        model = pse.LandUseMixture("log(nitrate)", thames.samples, thames.sites, **options, missing="drop")
    assert model._network.grid.per_year == 52
    assert model.stan_data["count"].sum() == model.data["nitrate"].count() == 6355
    assert set(model.data["site"]) - set(model.decompose()["site"]) == {"TC26"}
