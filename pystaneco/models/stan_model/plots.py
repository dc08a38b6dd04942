"""The plots that any program has: a map, the estimates and the residuals."""

from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.maps import draw_map, mean_title, sequential_fill
from pystaneco.core.plots import interval_plot, residual_plot
from pystaneco.core.summaries import COLUMNS
from pystaneco.inputs.checks import choice, names
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.stan_model.data import Layout

_MOST_TIMES = 12
_MOST_ESTIMATES = 40


def mean_map(layout: Layout, fit: Any, new: TableLike | None = None, value: str = "estimate") -> p9.ggplot:
    """The mean response, with a panel for each response and for up to twelve of the times."""
    assert layout.coordinates is not None
    table = fit.model.data if new is None else as_table(new, "new")
    times = [""] * len(table)
    if layout.times:
        steps = layout.times.steps(table)
        distinct = np.unique(steps)
        shown = np.flatnonzero(np.isin(steps, distinct[np.linspace(0, len(distinct) - 1, _MOST_TIMES).astype(int)]))
        shown = shown[np.argsort(steps[shown], kind="stable")]
        table = table.iloc[shown]
        times = list(layout.times.labels(steps[shown]).astype(str))
    values = pd.DataFrame(fit.predict(table, "mean")[choice(value, COLUMNS, "value")])
    responses = values.columns if values.shape[1] > 1 else [""]
    cells = pd.DataFrame(
        {"place": np.tile(np.arange(len(table)), len(responses)), "value": values.T.to_numpy().ravel()}
    )
    cells["panel"] = [f"{response} {time}".strip() for response in responses for time in times]
    title = mean_title("response" if len(responses) > 1 else fit.model.responses[0], value)
    return draw_map(layout.coordinates, table, cells, sequential_fill(title))


def estimates(fit: Any, parameters: str | list[str] | None = None, level: float = 0.95) -> p9.ggplot:
    """The posterior mean and interval of each parameter of the summary, or of the first forty."""
    table = fit.summary(level)
    chosen = [choice(label, table.index, "parameter") for label in names(parameters)]
    return interval_plot(table.loc[chosen or table.index[:_MOST_ESTIMATES]], f"Estimate and {level:.0%} interval")


def residuals(fit: Any, seed: int | None = None) -> p9.ggplot:
    """Quantile residuals against the normal's quantiles. They follow the line if the model holds."""
    return residual_plot(np.ravel(fit.residuals(seed)))
