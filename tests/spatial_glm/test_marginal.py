"""The Laplace-integrated marginal, on a program small enough to integrate by quadrature."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import minimize_scalar

from pystaneco.engine.embedded import Embedded
from pystaneco.engine.marginal import Integrated, unbounded_positions
from pystaneco.engine.program import Program

SOURCE = """
data { int N; array[N] int y; }
parameters { real<lower=0> sd; vector[N] z; }
model { sd ~ lognormal(0, 1); z ~ std_normal(); y ~ poisson_log(1 + sd * z); }
"""


@pytest.mark.stochastic
@pytest.mark.parametrize("count", [30, 300])
def test_the_mode_and_spread_are_those_of_the_laplace_marginal(count, tmp_path):
    rng = np.random.default_rng(1)
    y = rng.poisson(np.exp(1 + rng.normal(0, 0.8, count)))
    (tmp_path / "groups.stan").write_text(SOURCE)
    engine, start = Embedded(Program.read(tmp_path / "groups.stan"), {"N": count, "y": y}), np.zeros(count + 1)
    latent = unbounded_positions(engine, start, ["sd", "z"])
    assert latent.tolist() == list(range(1, count + 1))

    def marginal(log_sd):
        variance = np.exp(2 * log_sd)
        mode = variance * y - special.wrightomega(np.log(variance) + 1 + variance * y).real
        rate = np.exp(1 + mode)
        each = stats.poisson.logpmf(y, rate) - mode**2 / variance / 2 - np.log1p(variance * rate) / 2
        return each.sum() - log_sd**2 / 2

    peak = minimize_scalar(lambda at: -marginal(at), (-1, 0)).x
    sd = 0.01 / np.sqrt(2 * marginal(peak) - marginal(peak + 0.01) - marginal(peak - 0.01))
    found = Integrated(engine, start, latent, rng)
    assert not found.problems and abs(found.centre[0] - peak) < 0.3 * sd
    assert found.inverse_metric.ndim == (2 if count == 30 else 1)  # a large dense metric must earn its cost
    variances = np.diag(found.inverse_metric) if count == 30 else found.inverse_metric
    assert np.sqrt(variances[0]) == pytest.approx(sd, rel=0.2)
    assert found.draw(4000, rng)[0].var(axis=0) == pytest.approx(variances, rel=0.15)

    # The latent centre is nearer the conditional mean than the conditional mode is.
    z, scale = np.linspace(-7, 7, 701)[:, None], np.exp(found.centre[0])
    weights = special.softmax(stats.poisson.logpmf(y, np.exp(1 + scale * z)) - z**2 / 2, axis=0)
    assert np.mean(np.abs(found.centre[1:] - np.sum(weights * z, axis=0))) < 0.02


@pytest.mark.stochastic
def test_draws_that_the_data_rule_out_are_drawn_again(tmp_path):
    """With four groups the scale has a long tail, in which unscreened effects give absurd rates."""
    y, rng = np.array([200, 300, 450, 700]), np.random.default_rng(0)
    (tmp_path / "groups.stan").write_text(SOURCE.replace("1 + sd", "5.9 + sd"))
    engine = Embedded(Program.read(tmp_path / "groups.stan"), {"N": 4, "y": y})
    found = Integrated(engine, np.zeros(5), np.arange(1, 5), rng)
    plain, proposal = found.draw(8000, rng)
    totals = [
        np.exp(5.9 + np.exp(at[:, :1]) * at[:, 1:]).sum(axis=1) for at in (plain, found.screened(plain, proposal, rng))
    ]

    sd, effect = np.exp(np.linspace(-4, 3, 200))[:, None, None], np.linspace(-2.5, 2.5, 1001)[:, None]
    rate = np.exp(5.9 + effect)
    joint = stats.norm.pdf(effect, 0, sd) * stats.poisson.pmf(y, rate)
    weights = joint.sum(axis=1).prod(axis=1) * stats.norm.pdf(np.log(sd.ravel()))
    first, second = (np.sum(joint * rate**power, axis=1) / joint.sum(axis=1) for power in (1, 2))
    mean = np.average(first.sum(axis=1), weights=weights)
    variance = np.average((second - first**2).sum(axis=1) + (first.sum(axis=1) - mean) ** 2, weights=weights)
    assert totals[0].std() > 1.25 * variance**0.5
    assert abs(totals[1].mean() - mean) < 0.5 * variance**0.5 and totals[1].std() == pytest.approx(
        variance**0.5, rel=0.25
    )
