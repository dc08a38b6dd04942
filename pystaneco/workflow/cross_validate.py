"""Score a model on rows that it was not fitted to."""

import contextlib
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from pystaneco.arrays import Array, chunks
from pystaneco.core.criteria import crps
from pystaneco.core.model import Model, resolve_seed
from pystaneco.core.run import evenly_spaced
from pystaneco.core.summaries import summarise_draws, tails
from pystaneco.errors import EngineError, FitWarning, InputError, warn
from pystaneco.inputs.checks import listing
from pystaneco.workflow.baselines import trivial_predictions
from pystaneco.workflow.folds import Folds, make_folds
from pystaneco.workflow.workers import job_seed, run_jobs

_DRAWS = 500


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """`predictions` has a row for each held-out value; `failures` has the error of any fold that failed."""

    predictions: pd.DataFrame
    failures: dict[Any, BaseException]
    baselines: pd.DataFrame | None = None
    """If they were asked for, each trivial `predictor`'s `estimate` of the same values."""

    def summary(self, by: str | None = None) -> pd.DataFrame:
        """`rmse`, `log_score`, `crps` and interval `coverage` for each response, or also `by="fold"`.

        The log score is the mean log predictive density of a row's responses together: higher is better. With
        baselines, the rows go first by `predictor`. Those give one number each, so their `crps` is their mean
        absolute error, and they have no log score or coverage.
        """
        table = self._scores(self.predictions, by)
        if self.baselines is None:
            return table
        points = self.baselines.assign(crps=(self.baselines["observed"] - self.baselines["estimate"]).abs().to_numpy())
        points = points.assign(log_score=np.nan, lower=np.nan, upper=np.nan).groupby("predictor", sort=False)
        others = {name: self._scores(rows, by).assign(coverage=np.nan) for name, rows in points}
        return pd.concat({"model": table, **others}, names=["predictor"])

    @staticmethod
    def _scores(rows: pd.DataFrame, by: str | None) -> pd.DataFrame:
        scores = rows[["log_score", "crps"]].assign(
            rmse=(rows["observed"] - rows["estimate"]).to_numpy() ** 2,
            coverage=rows["observed"].between(rows["lower"], rows["upper"]).to_numpy(),
        )
        if by not in (None, "fold"):
            raise InputError(f'by must be None or "fold", not {by!r}.')
        keys = ["fold", "response"] if by else ["response"]
        grouped = scores.reset_index(drop=True).groupby([rows[key].reset_index(drop=True) for key in keys], sort=False)
        table = grouped.mean().assign(rmse=lambda means: np.sqrt(means["rmse"]), n=grouped.size())
        return table[["rmse", "log_score", "crps", "coverage", "n"]]

    def __repr__(self) -> str:
        return f"Cross-validation over {self.predictions['fold'].nunique()} folds\n{self.summary()}"


def cross_validate(
    model: Model[Any],
    folds: Any = None,
    *,
    k: int = 5,
    horizon: int = 1,
    level: float = 0.95,
    baselines: bool = False,
    executor: Executor | None = None,
    seed: int | None = None,
    progress: bool = True,
    **options: Any,
) -> CrossValidation:
    """Refit `model` without each fold and predict it. `options` go to `fit`.

    `folds` is "random", "spatial" (compact blocks) or "future" (the last `k` stretches of `horizon` times,
    each from its past); a number of folds of the model's usual kind; or your own: a column's name, or a
    label for each row, where a missing label is never tested. Each fold rebuilds its scaling, bases and
    default priors from its training rows alone. `baselines` scores trivial predictors on the same rows: the mean,
    and where the data allow, inverse distance, persistence, and shift and blur.
    """
    if not isinstance(model, Model):
        raise InputError(f"cross_validate takes a model, not {type(model).__name__}. A fit has it as `.model`.")
    model._options(**options)
    tails(level)
    start = resolve_seed(seed)
    masks = make_folds(model, folds, k, horizon, np.random.default_rng(start))
    jobs = {
        name: partial(_score_fold, model, train, test, level, options | {"seed": job_seed(start, name)})
        for name, (train, test) in masks.items()
    }
    results = dict(run_jobs(jobs, executor, progress))
    failures = {name: results.pop(name) for name in masks if isinstance(results[name], BaseException)}
    if failures:
        name, error = next(iter(failures.items()))
        if not results:
            kind = InputError if isinstance(error, InputError) else EngineError
            raise kind(f"Every fold failed. Fold {name}: {error}") from error
        warn(f"The scores leave out folds {listing(failures)}, which failed. Fold {name}: {error}", FitWarning)
    if unfollowed := next(filter(None, (edit for _, _, edit in results.values())), None):
        warn(f"cross_validate() may be wrong. {unfollowed}", FitWarning)
    if doubtful := {name: problems for name, (_, problems, _) in results.items() if problems}:
        first = next(iter(doubtful.values()))[0]
        warn(f"The fits of folds {listing(doubtful)} have problems. The first: {first}", FitWarning)
    table = pd.concat([results[name][0].assign(fold=name) for name in masks if name in results])
    table = table.sort_index(kind="stable")
    trivial = _baselines(model, {name: masks[name] for name in masks if name in results}) if baselines else None
    return CrossValidation(table.set_axis(model.data.index[table.index]), failures, trivial)


def _baselines(model: Model[Any], masks: Folds) -> pd.DataFrame:
    places = times = None
    with contextlib.suppress(InputError):
        places = model._row_positions()
        times = model._row_times()
    tables = []
    for response, column in model._responses(model.data).items():
        values = column.to_numpy(float)
        for fold, (train, test) in masks.items():
            if (test := test & ~np.isnan(values)).any():
                known = {"response": response, "observed": values[test], "fold": fold}
                for name, estimate in trivial_predictions(values, places, times, train, test):
                    tables.append(
                        pd.DataFrame({"predictor": name, **known, "estimate": estimate}, model.data.index[test])
                    )
    table = pd.concat(tables)
    counts = table["predictor"].value_counts()
    return table[table["predictor"].isin(counts.index[counts == counts["mean"]]).to_numpy()]  # scored on every row


def _score_fold(
    model: Model[Any], train: Array, test: Array, level: float, options: dict[str, Any], cores: int
) -> tuple[pd.DataFrame, list[str], str | None]:
    fit = model._train_on(train).fit(**{"cores": cores, **options, "progress": False})
    index, rng = evenly_spaced(fit._draw_count, _DRAWS), fit._rng("held out")
    positions, tables = np.flatnonzero(test), []
    for part in chunks(len(positions), _DRAWS // 10):
        new = model.data.iloc[positions[part]]
        draws, log_density = fit._held_out(new, index, rng)
        log_score = logsumexp(log_density, axis=0) - np.log(len(log_density))
        for column, (response, observed) in enumerate(model._responses(new).items()):
            values = observed.to_numpy(float)
            table = summarise_draws(draws[:, :, column], level, positions[part])
            table = table.assign(log_score=log_score, crps=crps(draws[:, :, column], values))
            table.insert(0, "observed", values)
            table.insert(0, "response", response)
            tables.append(table[~np.isnan(values)])
    edit = fit._edit_problem
    return pd.concat(tables), [problem for problem in fit.diagnose().problems if problem != edit], edit
