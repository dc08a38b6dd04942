"""The plain land-use mixture, against a sum over every labelling and against the tuned program."""

import difflib
from itertools import product

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import pystaneco as pse
from pystaneco.engine.choose import open_quickest
from tests.plain import land_use
from tests.plain.contract import PlainContract, program
from tests.plain.land_use import USES, edges_of, stan_model, stan_outputs, stan_targets
from tests.support import edit, quiet

NAME = "land_use_mixture"
STUDENT_T = (
    ("noise_log_density(vector y, matrix mu, vector nu)", "noise_log_density(vector y, matrix mu, vector nu, real df)"),
    ("normal_lpdf(y[n] | mu[n, k], sigma)", "student_t_lpdf(y[n] | df, mu[n, k], sigma)"),
    ("noise_rng(vector mu, vector nu)", "noise_rng(vector mu, vector nu, real df)"),
    ("normal_rng(mu, sqrt(nu))", "student_t_rng(df, mu, sqrt(nu))"),
    ("  real<lower=0> delta;\n", "  real<lower=0> delta;\n  real<lower=2> df;\n"),
    ("  delta ~ exponential(2);\n", "  delta ~ exponential(2);\n  df ~ gamma(2, 0.1);\n"),
    ("(y, mu, nu)", "(y, mu, nu, df)"),
    ("y_new), mu, nu)", "y_new), mu, nu, df)"),
    ("* nu)", "* nu, df)"),
)


def simulate(count, steps, per_year, seed, noise=None):
    """The samples and the labels, which Gibbs sweeps draw from the Potts prior with delta = 0.3."""
    rng = np.random.default_rng(seed)
    sites = land_use.catchments(count, rng)
    share, adjacent = sites[USES].to_numpy(), land_use.adjacency(sites)
    z = share.argmax(axis=1)
    for s in np.tile(np.arange(count), 30):
        weight = share[s] * np.exp(0.3 * adjacent[s] @ np.eye(3)[z])
        z[s] = rng.choice(3, p=weight / weight.sum())
    return land_use.samples(sites, np.eye(3)[z], steps, per_year, rng, noise and noise(rng)), z


def ragged():
    """Shuffled rows with gaps. Site 2 has no samples."""
    table = simulate(7, 6, 6, seed=1)[0].sample(frac=1, random_state=1)
    return table.assign(nitrate=table["nitrate"].mask((table["site"] == 2) | (np.arange(len(table)) % 9 == 4)))


def point(seed, count=7):
    """Parameters at which the labels are in doubt."""
    rng = np.random.default_rng(seed)
    return land_use.curve_parameters(rng, count) | {
        "level_raw": rng.normal(-2, 0.5, count),
        "delta": rng.uniform(0.3, 1),
    }


class Enumerated:
    """The model at one point, from every labelling in turn."""

    def __init__(self, table, edges, values, per_year=6, sign=1):
        self.values, self.bases = values, land_use.bases(table["step"].max() + 1, per_year)
        share, seen = table.groupby("site")[USES].first().to_numpy(), table.dropna()
        self.z = z = np.array(list(product(*(np.flatnonzero(row) for row in share))))
        sites = np.arange(len(share))
        prior = np.log(share[sites, z]).sum(axis=1)
        prior += sign * values["delta"] * (z[:, edges[:, 0]] == z[:, edges[:, 1]]).sum(axis=1)
        level, baseline, sd = values["level_raw"], values["baseline"][z], np.sqrt(values["b_variance"][0])
        monitored = np.isin(sites, seen["site"])
        self.level = np.where(monitored, level, baseline + sd * level)
        of_levels = np.where(monitored, stats.norm.logpdf(level, baseline, sd), stats.norm.logpdf(level))
        self.joint = prior - logsumexp(prior) + of_levels.sum(axis=1) + self.densities(seen).sum(axis=1)
        self.total = logsumexp(self.joint)
        self.posterior = np.exp(self.joint - self.total)

    def means(self, rows):
        s, t, values = rows["site"].to_numpy(), rows["step"].to_numpy(), self.values
        trend, season = self.bases[0] @ values["trend_terms"], self.bases[1] @ values["season_terms"]
        return self.level[:, s] + values["b1"][s] * trend[t, self.z[:, s]] + values["b2"][s] * season[t, self.z[:, s]]

    def densities(self, rows):
        return stats.norm.logpdf(rows["nitrate"], self.means(rows), np.sqrt(self.values["nu"][self.z[:, rows["site"]]]))

    def target(self):
        delta = self.values["delta"]
        return self.total + land_use.curve_log_prior(self.values) + stats.expon.logpdf(delta, scale=0.5) + np.log(delta)


class TestLandUseMixture(PlainContract):
    name = NAME

    def tiny(self):
        return stan_model(ragged(), program(NAME), 6)

    def example(self):
        return stan_model(simulate(16, 24, 12, seed=1)[0], program(NAME), 12), land_use.TRUTH | {"delta": 0.3}


@pytest.fixture(scope="module")
def model():
    return TestLandUseMixture().tiny()


def test_the_density_is_the_sum_over_every_labelling(model):
    points = [point(seed) for seed in range(4)]
    found = stan_targets(model, points)
    right, flipped = (
        [Enumerated(model.data, edges_of(model), each, sign=sign).target() for each in points] for sign in (1, -1)
    )
    assert np.ptp(found - right) < 1e-8 and np.ptp(found - flipped) > 0.01


def test_the_sum_is_exact_on_a_graph_with_separate_parts_and_a_lone_site():
    edges = np.array([[0, 3], [3, 6], [0, 6], [1, 6], [2, 4]])
    model = stan_model(ragged(), program(NAME), 6, graph=pd.DataFrame(edges, columns=["site", "other"]), cell="site")
    points = [point(seed) for seed in range(3)]
    assert np.ptp(stan_targets(model, points) - [Enumerated(model.data, edges, p).target() for p in points]) < 1e-8


@pytest.mark.parametrize("outlier", [0, 300])
def test_chances_and_log_lik_are_exact(outlier):
    table, values = ragged(), point(0)
    table.loc[0, "nitrate"] = outlier
    model = stan_model(table, program(NAME), 6)
    exact, found = Enumerated(table, edges_of(model), values), stan_outputs(model, values)
    np.testing.assert_allclose(found["chance"][0], np.tensordot(exact.posterior, np.eye(3)[exact.z], 1), atol=1e-9)
    without = logsumexp(exact.joint[:, None] - exact.densities(table.dropna()), axis=0)
    np.testing.assert_allclose(found["log_lik"][0], exact.total - without, rtol=1e-7, atol=1e-7)


@pytest.mark.stochastic
def test_new_rows_follow_the_joint_posterior_of_the_labels(model):
    values, new = point(1), model.data.query("step == 1").assign(nitrate=-2.0)
    exact, found = Enumerated(model.data, edges_of(model), values), stan_outputs(model, values, 3000, new)
    np.testing.assert_allclose(found["log_lik_new"][0], np.log(exact.posterior @ np.exp(exact.densities(new))))
    gaps = np.abs(found["y_mean_new"][:, None] - exact.means(new)).max(axis=2)
    assert gaps.min(axis=1).max() < 1e-9 and exact.posterior.max() < 0.9
    drawn = gaps.argmin(axis=1)
    assert np.abs(np.bincount(drawn, minlength=len(exact.z)) / len(drawn) - exact.posterior).max() < 0.05
    noise = (found["y_rep_new"] - found["y_mean_new"]) / np.sqrt(values["nu"][exact.z[drawn][:, new["site"]]])
    assert abs(noise.mean()) < 0.04 and abs(noise.std() - 1) < 0.03


def test_a_graph_that_is_too_wide_is_refused_with_the_remedy():
    table = simulate(16, 3, 6, seed=1)[0]
    table[USES] += 1
    with pytest.raises(pse.errors.EngineError, match="Merge land uses"):
        stan_model(table, program(NAME), 6, graph=100.0).fit(engine="embedded", progress=False)


def test_it_is_the_tuned_model_once_the_site_effects_are_integrated_out():
    """The tuned program leaves the coupling to its own sampler, so each site's class likelihoods are taken from it."""
    table = simulate(5, 12, 6, seed=2)[0]
    options = {"noise": "separate", "departures": False, "date_effect": False, "autocorrelation": False}
    with quiet():
        tuned = pse.LandUseMixture(
            "nitrate", table.assign(year=table["step"] / 6), time="year", coords=("x", "y"), land_uses=USES,
            trend_terms=3, harmonics=2, **options,
        )  # fmt: skip
    plain, gaps = stan_model(table, program(NAME), 6), []
    edges, potts, order = edges_of(plain), tuned._network.potts, tuned._network.catchments.order
    assert set(map(frozenset, edges)) == set(map(frozenset, tuned.neighbours().to_numpy()))
    z = np.array(list(product(*(np.flatnonzero(row > -np.inf) for row in potts.log_shares))))
    sites, effects = np.arange(5), ("level_raw", "b1", "b2")
    # Given the labels the target is quadratic in each site's three effects, so ten values give its integral.
    probes = np.array([each for each in product(range(3), repeat=3) if sum(each) <= 2], dtype=float)
    design = np.array([[1, *b, *np.outer(b, b)[np.triu_indices(3)]] for b in probes])
    for seed in range(3):
        values = point(seed, 5)
        renamed = {name: values[name] for name in ("baseline", "trend_variance", "season_variance")}
        renamed |= {"trend": values["trend_terms"], "season": values["season_terms"]}
        renamed |= {"effect_variance": values["b_variance"], "noise_variance": values["nu"]}
        with open_quickest(tuned._program, tuned.stan_data) as engine:
            theirs = engine.constrain(engine.unconstrain(renamed)[None])["class_log_likelihood"][0]
        with open_quickest(plain._program, plain.stan_data) as engine:
            at = [values | {name: np.full(5, b) for name, b in zip(effects, probe, strict=True)} for probe in probes]
            evidence = engine.constrain(np.array([engine.unconstrain(each) for each in at]))["evidence_raw"]
        prior = stats.norm.logpdf(probes[:, 1:], 1, np.sqrt(values["b_variance"][1:])).sum(axis=1)
        ours = []
        for terms in np.linalg.solve(design, evidence.reshape(10, -1) + prior[:, None]).T:
            upper = np.zeros((3, 3))
            upper[np.triu_indices(3)] = -terms[4:]
            precision, slope = upper + upper.T, terms[1:4]
            log_det = np.linalg.slogdet(precision / (2 * np.pi))[1]
            ours.append(terms[0] + (slope @ np.linalg.solve(precision, slope) - log_det) / 2)
        np.testing.assert_allclose(np.reshape(ours, (5, 3))[order], theirs, atol=1e-6)

        weight = potts.log_shares[sites, z].sum(axis=1) + values["delta"] * potts.agreements(z)
        own = stan_outputs(plain, values)["evidence_raw"][0][order, z].sum(axis=1)
        rest = land_use.curve_log_prior(values) + np.log(values["delta"]) - 2 * values["delta"]
        gaps.append(stan_targets(plain, [values])[0] - logsumexp(weight + own) + logsumexp(weight) - rest)
    assert np.ptp(gaps) < 1e-8


@pytest.fixture(scope="module")
def student_t(tmp_path_factory):
    path = pse.plain_stan(NAME, tmp_path_factory.mktemp("student_t"))
    edit(path, *STUDENT_T)
    return path


def test_student_t_noise_is_an_edit_of_at_most_ten_lines(student_t):
    before, after = (path.read_text(encoding="utf-8").splitlines() for path in (program(NAME), student_t))
    changes = difflib.SequenceMatcher(None, before, after, autojunk=False).get_opcodes()
    assert sum(max(b - a, d - c) for kind, a, b, c, d in changes if kind != "equal") == len(STUDENT_T) <= 10


@pytest.mark.slow
@pytest.mark.stochastic
def test_predictions_and_loo_follow_student_t_noise(student_t):
    table = simulate(9, 48, 12, seed=1, noise=lambda rng: lambda size: 0.6 * rng.standard_t(2.5, size))[0]
    options = {"seed": 1, "engine": "embedded", "progress": False, "chains": 2, "draws": 300}
    with quiet():
        fits = {
            name: stan_model(table, path, 12).fit(**options)
            for name, path in {"normal": program(NAME), "t": student_t}.items()
        }
        elpd = pse.compare(fits)["elpd_loo"]
        halves = {name: fit.predict(table, level=0.5) for name, fit in fits.items()}
        far = fits["t"].predict(table, level=0.99)
    assert fits["t"]._run.notes["edited"] and not fits["t"]._run.notes["unfollowed"]
    assert fits["t"].summary().loc["df", "estimate"] < 5
    assert elpd["t"] > elpd["normal"] + 5
    covered = {name: table["nitrate"].between(half["lower"], half["upper"]).mean() for name, half in halves.items()}
    assert 0.43 < covered["t"] < 0.63 and covered["normal"] > covered["t"] + 0.02
    # A normal's 99% interval is 3.8 times as wide as its 50% interval.
    assert (far["upper"] - far["lower"]).mean() > 5 * (halves["t"]["upper"] - halves["t"]["lower"]).mean()
