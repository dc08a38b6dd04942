"""What every plain program must do. Its tests subclass `PlainContract`, and say how to build its two models."""

import re
import tempfile
import warnings
from functools import cache
from types import MappingProxyType

import numpy as np
import pandas as pd
import pytest
import stanli

import pystaneco as pse
from pystaneco.engine.translations import translate
from pystaneco.resources import STAN
from tests.support import Inline, assert_recovers, quiet

_COPIES = tempfile.TemporaryDirectory()


@cache
def program(name):
    """A copy of a plain program, as a user gets it. To edit one, make another with `pse.plain_stan`."""
    return pse.plain_stan(name, _COPIES.name)


def assert_same_posterior(first, second, pairs):
    """Two summaries agree on pairs of labels: in the mean within Monte Carlo error, and in the interval's width."""
    for one, other in pairs.items():
        a, b = first.loc[one], second.loc[other]
        error = np.sqrt(a["sd"] ** 2 / a["ess_bulk"] + b["sd"] ** 2 / b["ess_bulk"])
        assert abs(a["estimate"] - b["estimate"]) < 5 * error, (one, a, b)
        assert 0.7 < (a["upper"] - a["lower"]) / (b["upper"] - b["lower"]) < 1 / 0.7, (one, a, b)


class PlainContract:
    name = None
    short = MappingProxyType({"draws": 30, "chains": 2, "warmup": 30, "max_treedepth": 5})
    """Options for the fits that are not about convergence."""

    def tiny(self):
        """The `StanModel` of a few simulated rows, the same every time. It is fitted on both engines."""
        raise NotImplementedError

    def example(self):
        """The `StanModel` of simulated data, and the true values by the summary's labels."""
        raise NotImplementedError

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls):
        with quiet():
            return cls().tiny().fit(seed=1, engine="embedded", progress=False, **cls.short)

    def test_it_is_one_page_with_its_priors_in_view(self):
        text = (STAN / "plain" / f"{self.name}.stan").read_text(encoding="utf-8")
        assert len(text.splitlines()) <= 130
        assert re.search(r"^model \{.* ~ ", text, re.DOTALL | re.MULTILINE)
        assert "prior_lpdf" not in text

    @pytest.mark.slow
    def test_the_embedded_engine_compiles_all_of_it(self, fit):
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            stanli.Model(mir=translate(fit.stan_code), data=fit.model.stan_data)

    def test_its_outputs_describe_its_model_block(self, fit):
        outputs = fit._at(fit._thinned(8))
        assert outputs._likelihood_gap() < 0.01
        assert outputs.unfollowed() is None

    @pytest.mark.slow
    def test_it_predicts_is_compared_and_is_saved(self, fit, tmp_path):
        new = fit.model.data.iloc[[5, 0, 3]]
        copy = pse.load(fit.save(tmp_path / "fit.nc"))
        for target in ("observation", "mean"):
            table = fit.predict(new, target)
            assert table.index.equals(new.index) and np.isfinite(table.to_numpy(float)).all()
            pd.testing.assert_frame_equal(copy.predict(new, target), table)
        assert np.isfinite(fit.replicate(3)).all()
        with quiet():
            assert np.isfinite(pse.compare({"plain": fit})["elpd_loo"]).all()

    @pytest.mark.slow
    def test_it_is_cross_validated_and_reported(self, fit, tmp_path):
        with quiet():
            options = {"executor": Inline(), "seed": 1, "progress": False, "engine": "embedded", **self.short}
            scores = pse.cross_validate(fit.model, k=2, **options)
        assert not scores.failures and np.isfinite(scores.summary()).all(axis=None)
        page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
        assert page.count("data:image/png") == len(fit.plot_kinds)

    @pytest.mark.slow
    @pytest.mark.stochastic
    def test_its_example_converges_and_recovers_the_simulated_values(self):
        """The limits are wider than `diagnose()`'s, which a sound fit misses with one seed in twenty or so."""
        model, truth = self.example()
        with quiet():
            summary = model.fit(seed=1, engine="embedded", progress=False).summary()
        assert summary["r_hat"].max() < 1.03 and summary["ess_bulk"].min() > 200
        self.assert_example(summary, truth)

    def assert_example(self, summary, truth):
        assert_recovers(summary, truth, sds=4)
