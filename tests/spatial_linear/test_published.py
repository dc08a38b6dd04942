"""The source's table, and spmodel 0.11.1's results, on the real data."""

import numpy as np
import pytest

import pystaneco as pse
from pystaneco.studies import moss
from tests.support import check_download, dataset, reference

pytestmark = pytest.mark.slow

CASES = {
    "moss_pb": ("moss", moss.FINAL, {"random": ["sample", "sample:field_dup"], "partition": "year"}),
    "moss_zn": ("moss", "log(Zn) ~ log(dist2road)", {}),
    "moss_zn_ml": ("moss", "log(Zn) ~ log(dist2road)", {}),
    "moss_zn_aniso": ("moss", "log(Zn) ~ log(dist2road)", {"anisotropy": True}),
    "sulfate_spherical": ("sulfate", "sulfate ~ 1", {"covariance": "spherical"}),
    "sulfate_exponential": ("sulfate", "sulfate ~ 1", {}),
}


def test_the_moss_study_matches_every_printed_digit(engine):
    dataset("moss")
    tables = moss.run(engine=engine, progress=False).tables
    for title, unit in [("Coefficients", 1e-5), ("Standard errors", 1e-5), ("R² and the partition of variation", 1e-4)]:
        assert tables[title]["difference"].abs().max() < unit
    assert (tables["Range (km) and variances"]["difference"].abs() < [1e-3, 1e-4, 1e-4, 1e-4, 1e-4]).all()
    assert tables["P-values of the source's selection steps"]["difference"].abs().max() < 0.002
    assert tables["Variance from laboratory replicates"]["ours"].item() == pytest.approx(0.00276, abs=5e-6)


@pytest.mark.parametrize("name", CASES)
def test_spmodel_agrees(name, engine):
    source, formula, options = CASES[name]
    data, expected = dataset(source), reference("spatial-linear")[name]
    model = pse.SpatialLinear(formula, moss.in_km(data.samples), coords=("x", "y"), **options)
    fit = model.fit("ml" if name.endswith("_ml") else "reml", engine=engine)
    summary, grid = fit.summary(), moss.in_km(data.grid).assign(year=2006)
    assert fit.diagnose().ok
    criteria = [expected[key] for key in ("minus2loglik", "AIC", "r2")]
    np.testing.assert_allclose(fit.criteria()[["minus2loglik", "aic", "r2"]], criteria, atol=1e-3)
    if source == "moss":  # the sulfate likelihoods are flat in the range
        terms = summary.iloc[: len(expected["coef"])]
        np.testing.assert_allclose(terms["estimate"], list(expected["coef"].values()), rtol=1e-4)
        np.testing.assert_allclose(terms["sd"], list(expected["se"].values()), rtol=1e-3)
        names = {"de": "partial_sill", "ie": "nugget", "range": "range", "rotate": "rotation", "scale": "ratio"}
        for theirs, ours in names.items():
            if ours in summary.index:
                assert summary.loc[ours, "estimate"] == pytest.approx(expected["spcov"][theirs], rel=1e-3)
    if "pred" in expected:
        points, block = fit.predict(grid[:5]), fit.predict_mean(grid[:200])
        np.testing.assert_allclose(points[["estimate", "sd"]].T, [expected["pred"], expected["pred_se"]], rtol=1e-3)
        np.testing.assert_allclose(block.iloc[0, :2], [expected["block"], expected["block_se"]], rtol=1e-3)
    if "loocv" in expected:
        rows = fit.leave_one_out()
        square = np.mean(rows["error"] ** 2)
        ours = [rows["error"].mean(), square, np.sqrt(square), rows["observed"].corr(rows["estimate"]) ** 2]
        np.testing.assert_allclose(ours, list(expected["loocv"].values()), rtol=2e-3)


def test_the_download_converts_to_the_same_tables(mirror, monkeypatch, tmp_path):
    check_download("moss", mirror, monkeypatch, tmp_path)
