"""Comparison, cross-validation and batches."""

import multiprocessing
import os
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import psutil
import pytest
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import pystaneco as pse
from pystaneco.core.criteria import crps, predictive_loss, psis_loo
from pystaneco.core.summaries import summarise_normals
from pystaneco.errors import warn
from pystaneco.workflow.folds import _future, make_folds
from pystaneco.workflow.workers import run_jobs
from tests.spatial_linear.survey import TRUTH, survey
from tests.support import Inline, quiet

pytestmark = pytest.mark.slow

TABLE = survey()
QUICK = {"method": "laplace", "draws": 50, "seed": 1, "progress": False, "engine": "embedded"}


def build(formula="log(lead) ~ depth", table=TABLE, **options):
    return pse.SpatialLinear(formula, table, coords=("x", "y"), random="plot", partition="year", **options)


def test_psis_loo_matches_the_exact_answer_for_a_normal_mean():
    rng = np.random.default_rng(0)
    y = rng.standard_normal(12)
    means = rng.normal(y.mean(), 12**-0.5, (20000, 1))
    table = psis_loo(stats.norm.logpdf(y, means))
    np.testing.assert_allclose(table["elpd"], stats.norm.logpdf(y, (y.sum() - y) / 11, (12 / 11) ** 0.5), atol=0.02)
    assert table["pareto_k"].max() < 0.5
    assert psis_loo(-(rng.standard_normal((4000, 1)) ** 2))["pareto_k"][0] > 0.7


def test_psis_loo_flags_a_row_that_one_draw_dominates():
    row = psis_loo(-np.logspace(0, 8, 400)[:, None]).iloc[0]
    assert row["elpd"] == pytest.approx(-1e8 + np.log(400)) and row["pareto_k"] > 0.7


def test_scores_and_losses_by_hand():
    draws = np.random.default_rng(0).standard_normal((40000, 1))
    exact = 1 * (2 * stats.norm.cdf(1) - 1) + 2 * stats.norm.pdf(1) - np.pi**-0.5
    assert crps(draws, np.array([1.0]))[0] == pytest.approx(exact, abs=0.01)
    loss = predictive_loss(pd.DataFrame({"a": [1, 4, np.nan]}), np.full((3, 1), 2), np.full((3, 1), 0.5), k=3)
    assert list(loss.loc["a"]) == [5, 1, 4.75]


def test_mixture_intervals_are_exact():
    means, variances = np.array([[0.0, 5], [10, 5], [11, 5]]), np.array([[1.0, 0], [4, 0], [0.01, 0]])
    table = summarise_normals(means, variances, 0.9)
    shares = [
        stats.norm.cdf(table.loc[0, end], means[:, 0], variances[:, 0] ** 0.5).mean() for end in ("lower", "upper")
    ]
    np.testing.assert_allclose(shares, [0.05, 0.95])
    assert list(table.loc[1]) == pytest.approx([5, 0, 5, 5])


def test_the_true_model_wins_and_dic_counts_its_parameters():
    with quiet():
        fits = {
            name: build(f"log(lead) ~ {name}", fixed=TRUTH).fit(**QUICK | {"draws": 300}) for name in ("1", "depth")
        }
    for criterion in ("loo", "dic", "loss"):
        assert list(pse.compare(fits, criterion=criterion).index) == ["depth", "1"]
    np.testing.assert_allclose(pse.compare(fits, criterion="dic")["p_dic"], [2, 1], atol=0.35)


def test_cross_validation_by_rows_equals_the_closed_form():
    model, folds = build(fixed=TRUTH), [0, 1, 2, *[None] * 47]
    result = pse.cross_validate(model, folds, executor=Inline(), **QUICK | {"method": "reml"})
    exact = model.fit("reml").leave_one_out()[:3]
    np.testing.assert_allclose(result.predictions["log_score"], stats.norm.logpdf(exact["error"], 0, exact["sd"]))
    np.testing.assert_allclose(result.predictions["estimate"], exact["estimate"], atol=0.12)
    assert result.summary()["rmse"].item() == pytest.approx(np.sqrt(np.mean(exact["error"] ** 2)), abs=0.08)
    assert len(result.summary(by="fold")) == 3


def test_a_fold_knows_nothing_of_its_test_rows():
    train = np.arange(50) >= 5
    wild = TABLE.assign(depth=np.where(train, TABLE["depth"], 1e4), lead=np.where(train, TABLE["lead"], 1e9))
    first, second = (build("log(lead) ~ scale(depth)", table)._train_on(train) for table in (TABLE, wild))
    np.testing.assert_equal(first.stan_data, second.stan_data)


def test_spatial_and_future_folds():
    folds = make_folds(build(), "spatial", 4, 1, np.random.default_rng(0))
    assert (sum(test.astype(int) for _, test in folds.values()) == 1).all()
    for train, test in folds.values():
        low, high = TABLE.loc[test, ["x", "y"]].min(), TABLE.loc[test, ["x", "y"]].max()
        assert not (TABLE["x"].between(low["x"], high["x"]) & TABLE["y"].between(low["y"], high["y"]))[train].any()
    times = np.array([5, 1, 2, 3, 4, 6, 6])
    future = _future(times, np.ones(7, bool), 2, 2)
    assert [(set(times[train]), set(times[test])) for train, test in future.values()] == [
        ({1, 2}, {3, 4}),
        ({1, 2, 3, 4}, {5, 6}),
    ]
    with pytest.raises(pse.InputError, match="do not suit SpatialLinear"):
        pse.cross_validate(build(), "future")


def test_a_rerun_does_only_what_is_missing_or_changed(tmp_path):
    models = {
        "oak": build(),
        "Oak": build("lead ~ 1"),
        "../é/<ash>": build(),
        "flat": build(table=TABLE.assign(lead=2)),
    }

    def run(**options):
        with pytest.warns(pse.FitWarning) as caught:
            batch = pse.fit_many(models, Inline(), folder=tmp_path / "out", **QUICK | options)
        assert "'flat' failed" in str(caught[0].message)
        return batch

    first = run()
    assert list(first) == list(models)[:3] and "constant" in str(first.failures["flat"])
    assert len({path.name.lower() for path in tmp_path.rglob("*.nc") if path.parent.name == "out"}) == 3
    summary = first.summary()
    assert list(run().status()["status"]) == ["reused", "reused", "reused", "failed"]
    (tmp_path / "out" / "oak.nc").write_bytes(b"cut short")
    models["Oak"] = build("lead ~ 1", TABLE[1:])
    second = run()
    assert list(second.status()["status"]) == ["fitted", "fitted", "reused", "failed"]
    pd.testing.assert_frame_equal(second["oak"].summary(), summary.loc["oak"], check_names=False)
    assert "reused" not in list(run(seed=2).status()["status"])


def test_a_worker_that_dies_loses_only_its_own_job():
    jobs = {"first": lambda cores: cores, "fatal": lambda _: os._exit(1), "last": lambda cores: cores}
    results = dict(run_jobs(jobs, None, progress=False))
    assert isinstance(results.pop("fatal"), RuntimeError)
    assert set(results) == {"first", "last"} and all(isinstance(cores, int) for cores in results.values())


def test_dask_survives_a_killed_worker_and_matches_local_processes(tmp_path):
    from distributed import Client, LocalCluster

    path = build().export_stan(tmp_path / "edited")
    source = path.read_text().replace("\nparameters {", "\nparameters {\n real extra;")
    path.write_text(source.replace("\nmodel {", "\nmodel {\n extra ~ normal(7, 0.1);"))
    models = {f"species-{seed}": build(table=survey(seed=seed), stan_file=path) for seed in range(4)}
    path.unlink()  # the workers must get the program from the models
    options = QUICK | {"method": "nuts", "chains": 2}
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=str(tmp_path),
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    killed = []

    def kill_mid_fit(worker):
        while worker.is_running() and not worker.children():
            time.sleep(0.02)
        killed.extend(worker.children())
        worker.kill()

    with cluster, Client(cluster) as client, quiet():
        victim = psutil.Process(next(iter(client.run(os.getpid).values())))
        threading.Thread(target=kill_mid_fit, args=[victim], daemon=True).start()
        remote = pse.fit_many(models, client.get_executor(), folder=tmp_path / "fits", **options)
        folds = pse.cross_validate(build(), 2, executor=client.get_executor(), **QUICK)
        local = pse.fit_many(dict(reversed(models.items())), **options)
        local_folds = pse.cross_validate(build(), 2, executor=Inline(), **QUICK)
    assert killed and not remote.failures
    for name in models:
        pd.testing.assert_frame_equal(remote[name].summary(), local[name].summary(), check_exact=True)
        assert remote[name].summary().loc["extra", "estimate"] == pytest.approx(7, abs=0.1)
    pd.testing.assert_frame_equal(folds.predictions, local_folds.predictions)


def _rmse_of_folds(_):
    table = pd.DataFrame({"a": np.arange(20.0), "z": np.sin(np.arange(20))})
    model = pse.SpatialLinear("z ~ a", table, covariance=None)
    return pse.cross_validate(model, k=2, method="reml", seed=1, progress=False).summary()["rmse"].item()


@pytest.mark.fixed_seed
def test_folds_run_inside_a_pools_worker():
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.map(_rmse_of_folds, [1]) == [pytest.approx(_rmse_of_folds(1))]


def test_jobs_on_threads_leave_the_callers_warnings_and_threads_alone():
    """The first job to start is the first to end, which is the order that a plain save and restore gets wrong."""
    started, first_ended = threading.Barrier(2), threading.Event()

    def job(waits, _):
        started.wait(20)
        if waits:
            first_ended.wait(20)
        warn("held back", pse.FitWarning)
        return [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]

    with threadpool_limits(2), warnings.catch_warnings(record=True) as caught, ThreadPoolExecutor(2) as pool:
        warnings.simplefilter("always")
        before = list(warnings.filters), threadpool_info()
        for _, threads in run_jobs({waits: partial(job, waits) for waits in (False, True)}, pool, False):
            first_ended.set()
            assert set(threads) == {1}
        assert (list(warnings.filters), threadpool_info()) == before
        warn("shown", pse.FitWarning)
    assert [str(each.message) for each in caught] == ["shown"]
