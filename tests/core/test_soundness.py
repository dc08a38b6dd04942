"""Curvature, flat modes, rival modes, Laplace's check and stuck chains, on densities whose answers are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import pystaneco as pse
from pystaneco.core.diagnostics import convergence, sampler_problems
from pystaneco.core.run import run_laplace, run_nuts
from pystaneco.engine import watch
from pystaneco.engine.approximation import Normal
from pystaneco.engine.base import Options
from pystaneco.engine.choose import open_engine
from pystaneco.engine.curvature import curvature
from pystaneco.engine.mode import find_mode
from pystaneco.engine.program import Program
from pystaneco.engine.skewed import skewed
from pystaneco.limits import available_cores

pytestmark = pytest.mark.stochastic


def density(parameters, model, engine="embedded"):
    source = f"parameters {{ {parameters} }}\nmodel {{ {model} }}\n"
    return open_engine(engine, Program("toy", source, ((1, "toy.stan", 1),)), {})


def laplace(stan, *starts):
    normal = Normal.at(stan, find_mode(stan, [np.array(start, dtype=float) for start in starts]))
    return run_laplace(stan, normal, Options(draws=1000)), normal


@pytest.mark.parametrize("scale", [1e-7, 1e-3, 1, 1e4])
def test_curvature_holds_at_any_scale(scale):
    stan = density(
        "real a; real b;", f"target += -exp(a / {scale}) - cosh(b - 1e3) + 0.5 * sin(a / {scale}) * b / 1e3;"
    )
    point = np.array([0.3 * scale, 1000.2])
    cross = -0.5 * np.cos(0.3) / scale / 1e3
    expected = [[(np.exp(0.3) + 0.5 * np.sin(0.3) * 1.0002) / scale**2, cross], [cross, np.cosh(0.2)]]
    np.testing.assert_allclose(curvature(stan, point, stan.gradient(point)[1]), expected, rtol=1e-3)


def test_a_flat_peak_is_named_and_gets_its_width_from_the_density():
    stan = density("real sharp; real level;", "sharp ~ normal(1, 0.01); target += -level ^ 4 / 4;")
    run, normal = laplace(stan, [0, 0])
    assert "flat" in run.problems[0] and "'level'" in run.problems[0] and "sharp" not in run.problems[0]
    assert run.draws["level"].std() == pytest.approx(0.822, rel=0.15)  # the true sd, by quadrature
    assert run.draws["sharp"].std() == pytest.approx(0.01, rel=0.15)
    sampled = run_nuts(stan, normal, normal.centre, Options())
    assert sampled.notes["warm_start"] and sampled.stats["n_steps"].mean() < 15
    assert "'level'" in sampled.notes["remarks"][0] and not sampled.problems


def test_a_search_that_starts_at_a_saddle_goes_on():
    mode = find_mode(density("real a; real b;", "target += -square(a * a - 4) - b * b;"), [np.zeros(2)])
    np.testing.assert_allclose(np.abs(mode.point), [2, 0], atol=1e-4)


@pytest.mark.parametrize("weight, is_problem", [(0.4, True), (1e-6, False)])
def test_starts_that_end_apart_are_reported(weight, is_problem):
    stan = density("real a;", f"target += log_mix({weight}, normal_lpdf(a | -5, 0.5), normal_lpdf(a | 5, 0.5));")
    run, _ = laplace(stan, [-4], [4], [6])
    assert run.draws["a"].mean() == pytest.approx(5, abs=0.1)
    (said,) = run.problems if is_problem else run.notes["remarks"]
    assert "different modes" in said and "'a' is -5 in place of 5" in said
    assert bool(run.problems) == is_problem


MANY = "vector[40] a; vector[600] many;"
SLIGHTLY_SKEWED = "target += sum(12 * many - 12 * exp(many));"


def test_many_slight_departures_from_normal_are_no_problem():
    stan = density(MANY, f"a ~ std_normal(); {SLIGHTLY_SKEWED}")
    run, normal = laplace(stan, np.zeros(640))
    points, proposal = normal.draw(400, np.random.default_rng(0))
    assert np.std(stan.gradients(points)[0] - proposal) > 3  # the joint weights are useless
    assert run.problems == []


@pytest.mark.slow
@pytest.mark.parametrize("rest", ["many ~ std_normal();", SLIGHTLY_SKEWED], ids=["by weights", "by gradients"])
def test_a_parameter_that_is_misplaced_is_named(rest):
    stan = density(f"real skewed; {MANY}", f"target += 0.7 * (skewed - exp(skewed)); a ~ std_normal(); {rest}")
    run, _ = laplace(stan, np.zeros(641))
    truth = stats.loggamma(0.7, loc=-np.log(0.7))
    assert abs(run.draws["skewed"].mean() - truth.mean()) > 0.4 * run.draws["skewed"].std()
    assert "poor for 'skewed':" in run.problems[0]


BENT = "real a; real b;", "target += 1.5 * (a - exp(a)); b ~ normal(0.3 * a * a, 0.5);"


def assert_follows_the_bend(run, tolerance):
    """exp(a) is gamma, and b is normal about a parabola."""
    a, b = run.draws["a"].ravel(), run.draws["b"].ravel()
    for shares in stats.gamma(1.5, scale=1 / 1.5).cdf(np.exp(a)), stats.norm(0.3 * a * a, 0.5).cdf(b):
        assert stats.kstest(shares, "uniform").statistic < tolerance


@pytest.mark.slow
def test_laplace_follows_a_long_tail_round_a_bend():
    stan = density(*BENT)
    normal = Normal.at(stan, find_mode(stan, [np.zeros(2)]))
    run = run_laplace(stan, skewed(stan, normal), Options(draws=20_000))
    assert_follows_the_bend(run, 0.04)
    assert run.problems == []
    with pytest.raises(AssertionError):
        assert_follows_the_bend(run_laplace(stan, normal, Options(draws=20_000)), 0.1)


def test_laplace_widens_with_a_funnel_and_follows_its_mass():
    stan = density("real a; vector[2] b;", "a ~ std_normal(); b ~ normal(0, 0.2 * exp(0.35 * a));")
    normal = Normal.at(stan, find_mode(stan, [np.zeros(3)]))
    run = run_laplace(stan, skewed(stan, normal), Options(draws=20_000))
    a, b = run.draws["a"].ravel(), run.draws["b"][0, :, 0]
    assert normal.peak[0] == pytest.approx(-0.7, abs=1e-3)
    for scores in a, b / (0.2 * np.exp(0.35 * a)):
        assert stats.kstest(scores, "norm").statistic < 0.04
    assert run.problems == []


def test_densities_alone_are_those_that_come_with_gradients():
    stan = density("real a; real b;", "a ~ normal(0, b); b ~ normal(1, 1);")
    points = np.array([[0.3, 1.2], [0.3, -1], [-2, 0.1]])
    np.testing.assert_allclose(stan.densities(points), stan.gradients(points)[0], rtol=1e-14)
    assert stan.densities(points)[1] == -np.inf


def test_the_skewed_density_has_its_constant():
    stan = density("vector[14] a;", "a ~ normal(1, linspaced_vector(14, 0.5, 3));")
    bent = skewed(stan, Normal.at(stan, find_mode(stan, [np.zeros(14)])))
    points = bent.draw(50, np.random.default_rng(0))[0]
    np.testing.assert_allclose(
        bent.log_density(points), stats.norm(1, np.linspace(0.5, 3, 14)).logpdf(points).sum(axis=1), atol=0.01
    )
    assert bent.log_density(np.full((1, 14), 100.0)) == -np.inf


@pytest.mark.slow
@pytest.mark.parametrize("shape", [lambda _, normal: normal, skewed], ids=["normal", "skewed"])
def test_importance_sampling_is_exact(engine, shape):
    with density(*BENT, engine) as stan:
        normal = Normal.at(stan, find_mode(stan, [np.zeros(2)]))
        run = run_nuts(stan, shape(stan, normal), normal.centre, Options(draws=5000, importance=True))
    assert "log_weight" in run.stats and run.draws["a"].shape == (4, 5000)
    assert_follows_the_bend(run, 0.03)  # 0.35 of the draws are effective, so chance exceeds this once in 100,000


@pytest.mark.slow
@pytest.mark.parametrize(
    "parameters, model, reason",
    [
        ("vector[30] a;", "a ~ std_normal();", "1 to 25 parameters"),
        ("vector[20] a;", "for (i in 1:10) { a[i] ~ std_normal(); a[10 + i] ~ normal(1.5 * a[i] ^ 2, 0.5); }", "count"),
    ],
    ids=["many parameters", "ten bends"],
)
def test_nuts_takes_over_where_importance_sampling_cannot_serve(parameters, model, reason):
    stan = density(parameters, model)
    normal = Normal.at(stan, find_mode(stan, [np.zeros(stan.size)]))
    run = run_nuts(stan, normal, normal.centre, Options(draws=200, importance=True))
    assert "diverging" in run.stats and reason in run.notes["remarks"][0]


def test_chains_that_nearly_converge_run_on(engine):
    """120 draws have at most 250 effective ones, and 4,800 have 400 with a wide margin."""
    with density("real a; real<lower=0> b;", "a ~ normal(3, 2); b ~ lognormal(0, 1);", engine) as stan:
        normal = Normal.at(stan, find_mode(stan, [np.zeros(2)]))
        short = run_nuts(stan, normal, normal.centre, Options(draws=30))
        longer = run_nuts(stan, normal, normal.centre, Options(draws=30, most_draws=1200))
        hopeless = run_nuts(stan, normal, normal.centre, Options(draws=30, most_draws=31))
        enough = run_nuts(stan, normal, normal.centre, Options(draws=2000, most_draws=6000))
    assert not sampler_problems(convergence(longer.draws), longer.stats, 10)
    assert "had not converged at 30 draws" in longer.notes["remarks"][0]
    np.testing.assert_array_equal(longer.draws["a"][:, :30], short.draws["a"])
    assert longer.draws["a"].mean() == pytest.approx(3, abs=0.5) and longer.stats["lp"].shape == longer.draws["b"].shape
    assert hopeless.draws["a"].shape == (4, 30) and enough.draws["a"].shape == (4, 2000)


def test_only_the_default_number_of_draws_may_be_exceeded():
    model = pse.SpatialLinear("log(zinc) ~ 1", pse.datasets.load("meuse").samples, coords=("x", "y"))
    assert model._options().most_draws == 3 * model._options().draws and not model._options(draws=100).most_draws


@pytest.mark.slow
def test_a_stuck_chain_starts_again_with_an_adapted_metric(engine):
    with density("real narrow; real wide;", "narrow ~ normal(0, 1e-4); wide ~ normal(0, 100);", engine) as stan:
        wrong = Normal(np.zeros(2), np.diag([1e8, 1e8]))
        with pytest.warns(pse.FitWarning, match="stuck at the maximum tree depth. Starting again"):
            run = run_nuts(stan, wrong, np.zeros(2), Options(chains=2))
        assert not run.notes["warm_start"] and run.draws["wide"].std() == pytest.approx(100, rel=0.25)
        left = run_nuts(stan, wrong, np.zeros(2), Options(chains=1, draws=100, warmup=20, patient=True))
        assert left.notes["warm_start"] and np.mean(left.stats["tree_depth"] == 10) > 0.1


def test_a_chain_that_stays_stuck_is_reported_and_then_stopped(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(watch, "time", SimpleNamespace(monotonic=lambda: now[0]))
    look, patient = watch.DepthWatch(10, 1500, "if slow"), watch.DepthWatch(10, 1500, "never")
    now[0] = 10
    look([np.full(5, 10), np.full(9, 4)])
    now[0] = 40
    with pytest.warns(pse.FitWarning, match="Chain 2 is at the maximum tree depth"):
        look([np.full(40, 4), np.full(20, 10)])
    now[0] = 60
    look([np.full(1400, 10)])  # it is nearly done
    with pytest.raises(pse.EngineError, match="even with an adapted metric.* 7 more minutes"):
        look([np.full(180, 10)])
    with pytest.warns(pse.FitWarning):
        patient([np.full(180, 10)])


def test_laplaces_generated_quantities_follow_the_seed():
    source = "parameters { real a; } model { a ~ std_normal(); } generated quantities { real b = std_normal_rng(); }"
    drawn = []
    for seed in (1, 1, 2):
        stan = open_engine("embedded", Program("toy", source, ((1, "toy.stan", 1),)), {})
        drawn.append(run_laplace(stan, Normal(np.zeros(1), np.eye(1)), Options(seed=seed, draws=900)).draws["b"][0])
    np.testing.assert_array_equal(drawn[0], drawn[1])
    assert abs(np.corrcoef(drawn[0], drawn[2])[0, 1]) < 0.15  # four and a half standard errors


def test_a_containers_quota_limits_the_cores(monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # loky takes the least of this, the affinity and the quota
    assert available_cores() == 1
