"""The plot of marginal means, for any model that gives them."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.fit import Plotters
from pystaneco.core.plots import BLUE, in_order, small_panels, theme
from pystaneco.inputs.checks import choice

_POINTS = 60


def marginal_plotters(
    data: pd.DataFrame, columns: Sequence[str], factors: Collection[str], title: str, prefix: str = "", **defaults: Any
) -> Plotters:
    """The plot, if the formula has any `columns`. `defaults` are options of the fit's `marginal_means`."""

    def plot(
        fit: Any, by: str | None = None, at: Mapping[str, Any] | None = None, level: float = 0.95, **options: Any
    ) -> p9.ggplot:
        """One variable's effect, with other factors averaged and other numbers at their means."""
        name = choice(by or columns[0], columns, "variable of the formula:")
        curve = name not in factors and data[name].dtype.kind in "iuf"
        along = {name: np.linspace(data[name].min(), data[name].max(), _POINTS)} if curve else {}
        means = fit.marginal_means(name, at=along | dict(at or {}), level=level, **defaults | options)
        return _draw(means, curve) + p9.labs(x=name, y=title, subtitle=f"With {level:.0%} intervals")

    return {f"{prefix}marginal_means": plot} if columns else {}


def _draw(means: pd.DataFrame, curve: bool) -> p9.ggplot:
    several = means.columns.nlevels > 1
    parts = {each: means.xs(each, axis=1, level=1) for each in means["estimate"]} if several else {"": means}
    table = pd.concat(parts, names=["panel", "value"]).reset_index()
    table = table.assign(panel=in_order(table["panel"]), value=table["value"] if curve else in_order(table["value"]))
    figure = p9.ggplot(table, p9.aes("value", "estimate", ymin="lower", ymax="upper"))
    if curve:
        figure = figure + p9.geom_ribbon(fill=BLUE, alpha=0.25) + p9.geom_line(color=BLUE, size=0.8) + theme(7, 4)
    else:
        height = min(20, 1.4 + 0.25 * len(means))
        figure = figure + p9.geom_pointrange(color=BLUE) + p9.coord_flip() + theme(7, height)
    return figure + small_panels("panel", len(parts), "free", 2.5 if curve else height) if several else figure
