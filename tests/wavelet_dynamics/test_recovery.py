import numpy as np
import pytest
import pywt

import pystaneco as pse
from tests.fields.scenes import long_table
from tests.support import assert_recovers, quiet

pytestmark = pytest.mark.slow

PROPAGATOR = np.array([[0.7, 0.4], [-0.4, 0.7]])
TRUTH = {
    "mean": 10,
    "observation_variance": 0.25,
    "process_variance(smooth)": 4,
    "variance(detail 2)": 2.25,
    "variance(detail 1)": 1,
    "autocorrelation(detail 3)": 0.8,
    "autocorrelation(detail 1)": 0.8,
    "partial_autocorrelation(detail 2)": 0,
}


def transect(count=40):
    """16 pixels whose two smooth coefficients circle each other, and whose details are autoregressions."""
    rng, frames = np.random.default_rng(0), []
    smooth, sd = np.zeros(2), np.repeat([2, 1.5, 1], [2, 4, 8])
    detail = rng.normal(0, sd)
    for _ in range(count):
        smooth, detail = rng.normal(PROPAGATOR @ smooth, 2), rng.normal(0.8 * detail, 0.6 * sd)
        frames.append(10 + pywt.waverec([smooth, *np.split(detail, [2, 6])], "db2", "periodization"))
    return np.array(frames), rng.normal(frames, 0.5), rng.random((count, 16)) < 0.2


@pytest.mark.stochastic
@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_parameters_and_missing_pixels_are_recovered(method):
    truth, frames, lost = transect()
    model = pse.WaveletDynamics("z", long_table(np.where(lost, np.nan, frames)), "x", "t", propagator="free")
    with quiet():
        fit = model.fit(method, draws=150, chains=1, warmup=80, seed=1, engine="embedded", progress=False)
    assert_recovers(fit.summary(), TRUTH)
    if method == "nuts":  # two coefficients leave this posterior too skewed for a normal at its mode
        assert_recovers(fit.summary(), {"variance(detail 3)": 4})
    assert_recovers(fit.propagator().reset_index(), dict(enumerate(PROPAGATOR.ravel())))
    assert fit.propagator()["sd"].max() < 0.2
    gaps = fit.field().assign(truth=truth.ravel())[lost.ravel()]
    assert np.sqrt(np.mean((gaps["estimate"] - gaps["truth"]) ** 2)) < 0.6 * truth.std()
    assert gaps["truth"].between(gaps["lower"], gaps["upper"]).mean() > 0.87
    assert any("cannot be checked" in problem for problem in fit.diagnose().problems) == (method == "laplace")
