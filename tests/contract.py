"""What every model must do. A model's tests subclass `Contract`, and say how to build a tiny one."""

import os
import pickle
import re
import warnings
from types import MappingProxyType

import numpy as np
import pandas as pd
import plotnine
import pytest
import stanli
import xarray as xr
from scipy.stats import binom

import pystaneco as pse
from pystaneco.core.storage import FORMAT_VERSION
from pystaneco.engine.base import Options
from pystaneco.engine.translations import translate
from tests.support import FIXTURES, Inline, needs_cmdstan, quiet

COLUMNS = ["estimate", "sd", "lower", "upper"]


def assert_engines_agree(model, step=0.1):
    results = []
    for name in ("embedded", "cmdstan"):
        with model._open(Options(engine=name)) as stan:
            noise = step * np.random.default_rng(0).standard_normal((3, stan.size))
            results.append(stan.gradients(stan.unconstrain(model._initial_values()[0]) + noise))
    assert np.isfinite(results[0][0]).all()
    np.testing.assert_allclose(results[1][0], results[0][0], rtol=1e-9)
    np.testing.assert_allclose(results[1][1], results[0][1], rtol=1e-6, atol=1e-7)


def assert_saved_fits_open(name, make_fit, new):
    """PYSTANECO_WRITE_FIXTURES=1 writes one that today's format lacks. A released one is never rewritten."""

    def results(fit):
        tables = (fit.summary()[COLUMNS], fit.predict(new, target="mean")["estimate"])
        return np.concatenate([table.to_numpy(float).ravel() for table in tables])

    newest = FIXTURES / f"{name}-{FORMAT_VERSION}.nc"
    if os.environ.get("PYSTANECO_WRITE_FIXTURES") and not newest.exists():
        fit = make_fit()
        np.savetxt(fit.save(newest).with_suffix(".txt"), results(fit), fmt="%.10g")
    paths = list(FIXTURES.glob(f"{name}-*.nc"))
    assert paths
    for path in paths:
        recorded = np.loadtxt(path.with_suffix(".txt"))
        np.testing.assert_allclose(results(pse.load(path)), recorded, rtol=1e-6, atol=1e-9, err_msg=path.name)


class Contract:
    name = None
    """Names the saved fits, tests/fixtures/NAME-FORMAT.nc."""
    nuts = MappingProxyType({"draws": 40, "chains": 2, "warmup": 50})
    quick = MappingProxyType({"method": "laplace", "draws": 60})
    """Options for the fits that are not about the sampler."""

    def table(self):
        """Tiny simulated data, the same every time."""
        raise NotImplementedError

    def build(self, table, **options):
        """The model of `table`. `options` go to its constructor."""
        raise NotImplementedError

    def new(self):
        """At least three rows to predict."""
        return self.table().iloc[[5, 0, 3, 7]]

    def variants(self):
        """Models that, between them, have every prior and reach every branch of the Stan programs."""
        return [{}]

    @pytest.fixture(scope="class")
    @classmethod
    def fit(cls, engine):
        case = cls()
        with quiet():
            return case.build(case.table()).fit(seed=1, engine=engine, progress=False, **case.nuts)

    def quick_fit(self, model, engine="embedded"):
        with quiet():
            return model.fit(seed=1, engine=engine, progress=False, **self.quick)

    def test_summary_and_idata(self, fit):
        summary = fit.summary()
        assert list(summary.columns) == [*COLUMNS, "ess_bulk", "ess_tail", "r_hat"]
        assert np.isfinite(summary[COLUMNS]).all(axis=None)
        narrow = fit.summary(level=0.5)
        assert (narrow["lower"] >= summary["lower"]).all() and (narrow["upper"] <= summary["upper"]).all()
        assert fit.idata["posterior"].sizes["chain"] == self.nuts["chains"]
        assert fit.idata["sample_stats"]["diverging"].shape == (self.nuts["chains"], self.nuts["draws"])

    @pytest.mark.slow
    def test_importance_sampling_or_its_fallback_gives_a_whole_fit(self, tmp_path):
        with quiet():
            fit = self.build(self.table()).fit("importance", seed=1, engine="embedded", progress=False, **self.nuts)
        assert fit.method == "importance" or "NUTS took the place" in str(fit.diagnose())
        copy = pse.load(fit.save(tmp_path / "fit.nc"))
        assert copy.method == fit.method and "r_hat" in copy.summary() and "trace" in copy.plot_kinds
        assert np.isfinite(copy.predict(self.new())["estimate"].to_numpy()).all()

    def test_a_short_fit_says_so(self, fit):
        assert not fit.diagnose().ok
        assert any("effective draws" in problem for problem in fit.diagnose().problems)

    @pytest.mark.slow
    def test_the_same_seed_gives_the_same_fit(self, engine):
        first, second = (self.quick_fit(self.build(self.table()), engine) for _ in range(2))
        pd.testing.assert_frame_equal(first.summary(), second.summary(), check_exact=True)
        np.testing.assert_array_equal(first.replicate(3), second.replicate(3))

    def test_row_order_does_not_change_the_density(self):
        table = self.table()
        densities = []
        for model in (self.build(table), self.build(table.sample(frac=1, random_state=0))):
            with model._open(Options()) as stan:
                start = stan.unconstrain(model._initial_values()[0])
                densities.append(stan.gradient(start + 0.05 * np.cos(np.arange(stan.size)))[0])
        assert np.isfinite(densities[0])
        assert densities[1] == pytest.approx(densities[0], rel=1e-8)

    @pytest.mark.parametrize("target", ["observation", "mean"])
    def test_a_prediction_does_not_depend_on_other_rows(self, fit, target):
        new = self.new()
        whole = fit.predict(new, target=target)
        assert whole.index.equals(new.index)
        assert np.all(whole["lower"].to_numpy() <= whole["upper"].to_numpy())
        pd.testing.assert_frame_equal(fit.predict(new.iloc[[2]], target=target), whole.iloc[[2]], rtol=1e-7)

    def test_replicates_and_simulations_have_the_shape_of_the_data(self, fit):
        model = fit.model
        responses = model._responses(model.data)
        replicates = fit.replicate(draws=7)
        assert replicates.shape == (7, *responses.shape)
        assert np.isfinite(replicates).all()
        simulated = model.simulate(seed=3)
        pd.testing.assert_frame_equal(simulated, model.simulate(seed=3))
        assert simulated.index.equals(model.data.index)
        assert not model._responses(simulated).equals(responses)

    @pytest.mark.slow
    def test_a_saved_fit_is_whole(self, fit, tmp_path):
        path = fit.save(tmp_path / "un été" / "my fit.nc")
        for copy in (pse.load(path), pickle.loads(pickle.dumps(fit))):
            pd.testing.assert_frame_equal(copy.summary(), fit.summary())
            pd.testing.assert_frame_equal(copy.predict(self.new()), fit.predict(self.new()), rtol=1e-12)
            np.testing.assert_allclose(copy.replicate(2), fit.replicate(2))
            assert (copy.model.priors, copy.seed, copy.stan_code) == (fit.model.priors, 1, fit.stan_code)
        with xr.open_datatree(path) as tree:
            xr.testing.assert_equal(tree["posterior"].to_dataset(), fit.idata["posterior"].to_dataset())

    @pytest.mark.fixed_seed
    def test_the_fits_saved_in_every_format_still_open(self):
        assert_saved_fits_open(self.name, lambda: self.quick_fit(self.build(self.table())), self.new())

    @pytest.mark.slow
    def test_every_prior_reaches_the_density(self):
        for options in self.variants():
            priors = self.build(self.table(), **options).priors
            base = self.density(self.build(self.table(), **options))
            for name, prior in priors.items():
                changed = (*prior.arguments[:-1], 1.3 * abs(prior.arguments[-1]) + 0.1)
                model = self.build(self.table(), priors={name: changed}, **options)
                assert model.priors[name].arguments == changed
                assert abs(self.density(model) - base) > 1e-9, name

    @pytest.mark.slow
    def test_the_embedded_engine_compiles_all_of_the_program(self):
        """Where it cannot, it warns and interprets, which gives the same numbers many times more slowly."""
        for options in self.variants():
            model = self.build(self.table(), **options)
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                stanli.Model(mir=translate(model.stan_code), data=model.stan_data)

    def density(self, model, prior_only=False):
        with model._open(Options(prior_only=prior_only)) as stan:
            return stan.gradient(stan.unconstrain(model._initial_values()[0]) + 0.05)[0]

    def test_published_priors_and_the_prior_only_switch(self):
        model, published = self.build(self.table()), self.build(self.table(), priors="published")
        assert published.priors != model.priors
        assert np.isfinite(self.density(published))
        assert abs(self.density(model, prior_only=True) - self.density(model)) > 1

    def test_misspelt_names_get_the_nearest(self, fit):
        prior = max(fit.model.priors, key=len)
        with pytest.raises(pse.InputError, match=re.escape(f"Did you mean {prior!r}")):
            self.build(self.table(), priors={prior + "x": (1, 1)})
        with pytest.raises(pse.InputError, match="Did you mean 'priors'"):
            self.build(self.table(), prior="published")
        with pytest.raises(pse.InputError, match="Did you mean 'chains'"):
            fit.model.fit(chain=2)
        with pytest.raises(pse.InputError, match="Did you mean 'trace'"):
            fit.plot("traces")

    def test_too_many_draws_are_refused(self, fit):
        with pytest.raises(pse.InputError, match="fewer with draws="):
            fit.model.fit(draws=10**11)

    @pytest.mark.slow
    def test_the_report_has_every_plot(self, fit, tmp_path):
        assert isinstance(fit.plot(), plotnine.ggplot)
        page = fit.report(tmp_path / "report.html").read_text(encoding="utf-8")
        assert page.count("data:image/png") == len(fit.plot_kinds)

    @pytest.mark.slow
    def test_compare(self, fit):
        other = self.quick_fit(self.build(self.table().iloc[::-1]))
        with quiet():
            for criterion in ("loo", "dic", "loss"):
                table = pse.compare({"nuts": fit, "quick": other}, criterion=criterion)
                assert np.isfinite(table.iloc[:, 0]).all()
                assert table["difference"].iloc[0] == 0 <= table["difference"].iloc[1]
        with pytest.raises(pse.InputError, match="different data"):
            pse.compare({"all": fit, "fewer": self.quick_fit(self.build(self.table().iloc[:-1]))})

    @pytest.mark.slow
    @pytest.mark.stochastic
    def test_cross_validation(self):
        """Intervals of 95% must cover as often as a binomial allows, one time in 100,000."""
        model = self.build(self.table())
        for folds in model._folds:
            with quiet():
                options = {"executor": Inline(), "seed": 1, "progress": False, "engine": "embedded", **self.quick}
                result = pse.cross_validate(model, folds, k=2, **options)
            assert not result.failures
            assert np.isfinite(result.summary()).all(axis=None)
            scores = result.summary()
            # Held-out rows share a fit, and in blocks or forecasts they share a field too, so they count as fewer.
            independent = np.maximum(scores["n"] // (2 if folds == "random" else 8), 1)
            least = np.maximum(binom.ppf(1e-5, independent, 0.95) / independent, 0.5)
            assert (scores["coverage"] >= least).all() and scores["coverage"].min() > 0.5, (folds, scores, least)

    @needs_cmdstan
    def test_the_engines_agree(self):
        for options in self.variants():
            assert_engines_agree(self.build(self.table(), **options))
