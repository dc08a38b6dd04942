"""With few sites, `method="laplace"` gives the posterior's skew, which no normal distribution has."""

import numpy as np
import pytest
from scipy import stats

from pystaneco.core.run import Run
from pystaneco.engine.base import Options
from pystaneco.models.condition_index.approximate import short_chains
from stress.cases.condition_index import cases
from tests.support import quiet, same_data


@pytest.mark.slow
@pytest.mark.stochastic
def test_the_loadings_have_the_distribution_that_nuts_finds():
    """Here the normal approximation is 0.3 from it in Kolmogorov's distance."""
    with same_data():
        model = next(case for case in cases() if case.name == "range-beyond-the-survey").build()
    options = {"draws": 600, "engine": "embedded", "progress": False, "cores": 1}
    with quiet():
        quick, full = model.fit("laplace", seed=1, **options), model.fit(chains=2, seed=2, **options)
    assert quick._draws("field").shape == (600, 24) and "r_hat" not in quick.summary()
    for label in ("loading(b)", "loading(c)"):
        assert stats.ks_2samp(quick._labelled[label].ravel(), full._labelled[label].ravel()).statistic < 0.2


@pytest.mark.parametrize(
    ("apart", "divergent", "fault"), [(0, 0, None), (2, 0, "disagree about 'x'"), (0, 1, "often diverged")]
)
def test_gross_faults_of_the_short_chains_are_named(apart, divergent, fault):
    def sample(options):
        x = np.cos(np.arange(options.draws)) + apart * np.arange(options.chains)[:, None]
        return Run({"x": x}, {"diverging": np.full(x.shape, divergent)})

    run = short_chains(sample, Options(method="laplace", draws=999), dict)
    assert run.draws["x"].shape == (1, 999)
    assert [fault in problem for problem in run.problems] == [True] * bool(fault)
