import numpy as np
import pytest

import pystaneco as pse
from tests.spatial_linear.survey import survey

TABLE = survey(80).assign(noise=np.random.default_rng(1).normal(size=100))


def build(formula):
    return pse.SpatialLinear(formula, TABLE, coords=("x", "y"), random="plot", partition="year")


@pytest.mark.slow
@pytest.mark.parametrize(
    "direction, criterion",
    [("backward", "p_value"), ("forward", "p_value"), ("forward", "bic"), ("backward", "aic"), ("all", "bic")],
)
def test_the_real_terms_are_kept(direction, criterion):
    selection = build("log(lead) ~ depth * noise + soil").select(
        direction, criterion, threshold=0.01, engine="embedded"
    )
    assert selection.formula == "log(lead) ~ depth + soil"
    assert selection.fit.method == "reml"
    for formula in selection.candidates.index:
        terms = set(formula.split(" ~ ")[1].split(" + "))
        assert "depth:noise" not in terms or {"depth", "noise"} <= terms


@pytest.mark.slow
def test_scores_are_those_of_separate_fits():
    full, small = build("log(lead) ~ depth + noise"), build("log(lead) ~ depth")
    by_aic, by_error = full.select("all", "aic").candidates, full.select("all", "loo", keep="depth").candidates
    assert (len(by_aic), len(by_error)) == (4, 2)
    assert by_aic.loc["log(lead) ~ depth", "aic"] == pytest.approx(small.fit("ml").criteria()["aic"])
    error = small.fit("reml").leave_one_out()["error"]
    assert by_error.loc["log(lead) ~ depth", "loo"] == pytest.approx(np.sqrt(np.mean(error**2)))
    first = full.select("backward", "p_value", threshold=0.01).path.iloc[1]
    assert first["p_value"] == pytest.approx(full.fit("reml").summary().loc["noise", "p_value"])


@pytest.mark.slow
def test_averaged_prediction_is_the_mixture():
    selection, new = build("log(lead) ~ depth + noise").select("all", "aic"), TABLE[:3]
    aic = selection.candidates["aic"].to_numpy()
    weights = np.exp(-(aic - aic.min()) / 2) / np.exp(-(aic - aic.min()) / 2).sum()
    parts = np.array([build(formula).fit("ml").predict(new) for formula in selection.candidates.index])
    mean = weights @ parts[..., 0]
    variance = weights @ (parts[..., 1] ** 2 + parts[..., 0] ** 2) - mean**2
    np.testing.assert_allclose(selection.predict(new)[["estimate", "sd"]].T, [mean, np.sqrt(variance)], rtol=1e-6)


def test_aic_compares_only_comparable_likelihoods():
    models = {"small": build("log(lead) ~ 1"), "full": build("log(lead) ~ depth")}
    table = pse.compare({name: model.fit("ml") for name, model in models.items()}, criterion="aic")
    assert list(table.index) == ["full", "small"]
    assert table.loc["full", "aic"] == pytest.approx(table.loc["full", "minus2loglik"] + 2 * 6)
    with pytest.raises(pse.InputError, match='method="ml"'):
        pse.compare({name: model.fit("reml") for name, model in models.items()}, criterion="aic")
    with pytest.raises(pse.InputError, match="different data"):
        pse.compare({"log": models["small"].fit("ml"), "raw": build("lead ~ 1").fit("ml")}, criterion="aic")
