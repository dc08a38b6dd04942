"""A newcomer's slips, each of which could otherwise give a plausible wrong answer or a baffling message."""

import pandas as pd
import pytest

import pystaneco as pse
from tests.support import contract, quiet

MEUSE = pse.datasets.load("meuse").samples[::2]
FORMULA, XY = "log(zinc) ~ sqrt(dist)", ("x", "y")


@pytest.fixture(scope="module")
def reml():
    return pse.SpatialLinear(FORMULA, MEUSE, XY, random="soil").fit("reml", engine="embedded")


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("dist + dist^2", "poly"),
        ("dist**2", "poly"),
        ("log(dist + (1)) ^ 2", "poly"),
        ("(dist)**2", "poly"),
        ("I(dist^2)", r"x\*\*2"),
        ("factor(soil)", r"C\(x\)"),
        ("as.factor(soil)", r"C\(x\)"),
        (".", "Name each"),
        ("dist + .", "Name each"),
        ("dist + 1|soil", r"in brackets"),
        ("offset(dist)", "exposure="),
    ],
)
def test_notation_that_means_something_else_is_refused(terms, advice):
    with pytest.raises(pse.InputError, match=advice):
        pse.SpatialLinear(f"zinc ~ {terms}", MEUSE, XY)


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ("(dist + elev)**2", 4),
        ("I(dist**2)", 2),
        ("{dist**2}", 2),
        ("I(((dist - 1) / 2) + elev**2)", 2),
        ("sqrt((dist - 1) ** 2 + abs(elev) ** 2)", 2),
    ],
)
def test_real_powers_are_kept(terms, count):
    assert pse.SpatialLinear(f"zinc ~ {terms}", MEUSE, XY).stan_data["P"] == count


def test_arguments_of_the_wrong_kind_are_named():
    with pytest.raises(pse.InputError, match="formula comes first"):
        pse.SpatialLinear(MEUSE, FORMULA, XY)
    with pytest.raises(pse.InputError, match="response alone"):
        pse.WaveletDynamics("zinc ~ 1", MEUSE, XY, "soil")
    with pytest.raises(pse.InputError, match="of the logarithm"):
        pse.SpatialLinear(FORMULA, MEUSE, XY, priors={"range": (300, 100)})


def test_options_that_would_be_misread_are_refused(reml, tmp_path):
    with pytest.raises(pse.InputError, match="weights="):
        reml.predict_mean(MEUSE, total=100)
    with pytest.raises(pse.InputError, match="HTML"):
        reml.report(tmp_path / "fit.pdf")
    with pytest.raises(pse.InputError, match="nuts"):
        reml.plot("trace")
    with pytest.warns(pse.FitWarning, match="no priors"):
        pse.SpatialLinear(FORMULA, MEUSE, XY, priors={"range": (4, 0.01)}).fit("reml", engine="embedded")


def test_groups_that_nearly_match_get_a_warning(reml):
    assert reml.predict(MEUSE.astype({"soil": str})).equals(reml.predict(MEUSE))
    with pytest.warns(pse.InputWarning, match="'Soil' but no 'soil'"):
        reml.predict(MEUSE.rename(columns={"soil": "Soil"}))
    fresh = reml.predict(MEUSE.drop(columns="soil"))  # any warning would be an error
    pd.testing.assert_frame_equal(fresh, reml.predict(MEUSE.assign(soil=99)))


def test_a_file_that_needs_an_option_points_to_read_table(tmp_path):
    MEUSE.assign(date="03/04/2010").to_csv(tmp_path / "zinc.csv", index=False)
    with pytest.raises(pse.InputError, match="(?s)dayfirst=.*read_table"):
        pse.SpatialLinear(f"{FORMULA} + C(date)", tmp_path / "zinc.csv", XY)


@pytest.mark.parametrize("folder", ["spatial_linear", "space_time_counts", "moving_knot_dynamics", "condition_index"])
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_places_in_other_units_get_a_warning(folder):
    case = contract(folder)
    fit = case.quick_fit(case.build(case.table()))
    east = "x" if folder == "moving_knot_dynamics" else fit.model._coordinates.names[0]
    with pytest.warns(pse.InputWarning, match="survey's width"):
        fit.predict(case.new().assign(**{east: 1000 * case.new()[east] + 1000}))


def test_abundance_comes_from_files_and_a_misspelt_scenario_gets_a_warning(tmp_path):
    levels = ["0", "1-10", ">10"]
    cells = pd.DataFrame({"cell": range(6), "x": range(6), "rain": [3, 1, 4, 1, 5, 9]})
    sites = pd.DataFrame({"cell": list(range(6)) * 4, "cover": ["0"] * 15 + levels * 3})
    direct = pse.OrdinalAbundance("cover ~ rain", sites, cells, levels=levels, coords="x")
    sites.to_csv(tmp_path / "sites.csv", index=False)
    direct.neighbours().to_csv(tmp_path / "edges.csv", index=False)
    graph = str(tmp_path / "edges.csv")
    model = pse.OrdinalAbundance("cover ~ rain", tmp_path / "sites.csv", cells, levels=levels, graph=graph)
    assert (model._survey.codes == direct._survey.codes).all() and model.neighbours().equals(direct.neighbours())
    with quiet():
        fit = model.fit("laplace", draws=50, seed=1, engine="embedded")
    with pytest.warns(pse.InputWarning, match="'Rain' but no 'rain'"):
        fit.abundance(new=pd.DataFrame({"cell": cells["cell"], "Rain": cells["rain"] - 1}))


def test_a_warm_up_that_would_spoil_the_metric_gets_a_warning():
    case = contract("space_time_counts")
    with pytest.warns(pse.FitWarning) as caught:
        case.build(case.table()).fit(warmup=150, draws=10, chains=1, max_treedepth=2, seed=1, engine="embedded")
    assert any("replace the metric" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("slip", ["Marsh", "mar sh", "marsh.", "\uff4darsh"])
def test_a_level_that_is_spelt_in_two_ways_gets_a_warning(slip):
    habitat = [slip, *(["marsh", "meadow"] * len(MEUSE))][: len(MEUSE)]
    with pytest.warns(pse.InputWarning, match="differ only in case or spacing"):
        pse.SpatialLinear("log(zinc) ~ habitat", MEUSE.assign(habitat=habitat), XY)


def test_a_call_on_the_wrong_object_says_which_has_it(reml):
    with pytest.raises(AttributeError, match=r"First write fit = model.fit\(\)"):
        reml.model.summary()
    with pytest.raises(AttributeError, match="It holds 'samples'"):
        pse.datasets.load("meuse").head()
    assert not hasattr(reml.model, "anything_else")


def test_any_result_offers_the_nearest_keyword(reml):
    with pytest.raises(pse.InputError, match="Did you mean 'outline'"):
        reml.plot("map", outlines=[[0, 0], [1, 1]])
    with pytest.raises(pse.InputError, match="Did you mean 'bins'"):
        reml.variogram(bin=5)


def test_every_column_that_new_rows_lack_is_named():
    fit = pse.SpatialLinear("log(zinc) ~ dist + elev", MEUSE, XY).fit("reml", engine="embedded")
    with pytest.raises(pse.InputError, match="no column 'dist' or 'elev'. They have 'x', 'y'"):
        fit.predict(MEUSE[["x", "y"]])


def test_degrees_inside_a_survey_in_metres_get_a_warning():
    wide = MEUSE.assign(x=100.0 * (MEUSE["x"] - 180_000), y=100.0 * (MEUSE["y"] - 331_500))
    fit = pse.SpatialLinear("log(zinc) ~ 1", wide, XY).fit("reml", engine="embedded")
    with pytest.warns(pse.InputWarning, match="new places look like degrees"):
        fit.predict(pd.DataFrame({"x": [-105.0], "y": [40.0]}))
