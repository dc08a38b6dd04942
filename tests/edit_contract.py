"""What every model must do with an edited or a released Stan program."""

import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import pystaneco as pse
from pystaneco.core import guard
from pystaneco.core import model as core_model
from pystaneco.core import outputs as core_outputs
from pystaneco.engine.base import Options
from pystaneco.engine.choose import open_cmdstan_alone
from tests.support import FIXTURES, Inline, edit, needs_cmdstan, quiet

UNFOLLOWED = "cannot follow the edited Stan program"
NEW_PARAMETER = (
    ("\ndata {", "\ndata {\n  real my_centre;"),
    ("\nparameters {", "\nparameters {\n  real<lower=0> my_extra;"),
    ("\nmodel {", "\nmodel {\n  my_extra ~ normal(my_centre, 0.1);"),
)


@contextmanager
def followed():
    """Fails if the guard warns."""
    with quiet():
        warnings.filterwarnings("error", f"(?s).*{UNFOLLOWED}")
        yield


class EditContract:
    """Mixed into `Contract`, whose tiny model it uses."""

    def shipped(self, folder):
        return self.build(self.table()).export_stan(folder)

    def released(self, folder):
        """The program as the first release exported it, with its own functions beside it."""
        shutil.copytree(FIXTURES / "programs-1", folder, dirs_exist_ok=True)
        return folder / f"{self.build(self.table())._program_name}.stan"

    @pytest.fixture(params=["shipped", "released"])
    def exported(self, request, tmp_path):
        if request.param == "released" and not (FIXTURES / "programs-1" / f"{self.name}.stan").exists():
            pytest.skip("this model came after the first release")
        return getattr(self, request.param)(tmp_path / "my édits")

    @pytest.mark.slow
    def test_a_harmless_edit_shows_its_parameter_and_gets_no_warning(self, exported, tmp_path):
        model = self.build(self.table(), stan_file=edit(exported, *NEW_PARAMETER), extra_data={"my_centre": 3})
        fit, plain = self.quick_fit(model), self.quick_fit(self.build(self.table()))
        assert list(fit.summary().index) == [*plain.summary().index, "my_extra"]
        assert fit.summary().loc["my_extra", "estimate"] == pytest.approx(3, abs=0.1)
        assert UNFOLLOWED not in str(fit.diagnose())
        with followed():
            ours, theirs = (each.predict(self.new(), target="mean") for each in (fit, plain))
            loaded = pse.load(fit.save(tmp_path / "fit.nc"))
            pd.testing.assert_frame_equal(loaded.predict(self.new(), target="mean"), ours)
            assert np.isfinite(pse.compare({"edited": fit, "plain": plain})["elpd_loo"]).all()
            assert np.isfinite(fit.replicate(2)).all()
            assert model.simulate(seed=1).index.equals(model.data.index)
        assert np.all(np.abs(ours["estimate"] - theirs["estimate"]) <= 1.5 * theirs["sd"] + 1e-9)

    @pytest.mark.slow
    def test_an_edit_that_results_cannot_follow_is_named_by_every_call(self, exported, tmp_path):
        tempered = ("\nmodel {", "\nmodel {\n  if (!prior_only) {\n    target += -50 * square(my_extra - 3);\n  }")
        model = self.build(
            self.table(), stan_file=edit(exported, *NEW_PARAMETER, tempered), extra_data={"my_centre": 3}
        )
        fit = self.quick_fit(model)
        assert UNFOLLOWED in fit.diagnose().problems[0]
        loaded = pse.load(fit.save(tmp_path / "fit.nc"))
        options = {"executor": Inline(), "seed": 1, "progress": False, "engine": "embedded", **self.quick}
        calls = [
            ("predict", lambda: fit.predict(self.new())),
            ("predict", lambda: fit.predict(self.new())),
            ("replicate", lambda: loaded.replicate(2)),
            ("simulate", lambda: model.simulate(seed=1)),
            ("compare", lambda: pse.compare({"edited": fit})),
            ("cross_validate", lambda: pse.cross_validate(model, k=2, **options)),
            ("fit_many", lambda: pse.fit_many({"edited": model}, **options)),
        ]
        for name, call in calls:
            with pytest.warns(pse.FitWarning) as caught:
                call()
            assert any(f"{name}()" in str(each.message) and UNFOLLOWED in str(each.message) for each in caught), name

    @pytest.mark.slow
    def test_the_outputs_follow_the_target_in_every_variant(self, exported):
        edit(exported, ("\nmodel {", "\nmodel {\n  target += 1;"))
        for options in self.variants():
            try:
                model = self.build(self.table(), stan_file=exported, **options)
            except pse.InputError as error:  # an option that came after the released program
                assert "export" in str(error) and "outputs" not in exported.read_text(encoding="utf-8")
                continue
            assert model._edited and model._unfollowed() is None, options

    def test_the_shipped_functions_keep_their_meaning(self, tmp_path):
        if not (FIXTURES / "programs-1" / f"{self.name}.stan").exists():
            pytest.skip("this model came after the first release")
        path, densities = self.released(tmp_path), []
        for _ in ("its own functions", "today's"):
            model = self.build(self.table(), stan_file=path)
            with model._open(Options()) as stan:
                densities.append(stan.gradient(stan.unconstrain(model._initial_values()[0]) + 0.05)[0])
            shutil.rmtree(tmp_path / "functions", ignore_errors=True)
        assert np.isfinite(densities[0]) and densities[1] == pytest.approx(densities[0], rel=1e-8)

    @pytest.mark.slow
    def test_results_can_be_asked_for_from_another_thread(self, fit):
        with ThreadPoolExecutor(1) as pool:
            pd.testing.assert_frame_equal(pool.submit(fit.predict, self.new()).result(), fit.predict(self.new()))

    @needs_cmdstan
    def test_cmdstan_alone_gives_the_same_results(self, monkeypatch):
        fits = [self.quick_fit(self.build(self.table())) for _ in range(2)]
        expected = fits[0].predict(self.new(), target="mean"), fits[0]._log_likelihood(np.arange(3))
        for module in (core_model, core_outputs, guard):
            monkeypatch.setattr(module, "open_quickest", open_cmdstan_alone)
        pd.testing.assert_frame_equal(fits[1].predict(self.new(), target="mean"), expected[0], rtol=1e-6)
        np.testing.assert_allclose(fits[1]._log_likelihood(np.arange(3)), expected[1], rtol=1e-6, atol=1e-8)
        assert np.isfinite(fits[1].replicate(2)).all()
