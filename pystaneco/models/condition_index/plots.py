"""Plots of a condition index."""

from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.maps import by_panel, draw_map, sequential_fill
from pystaneco.core.plots import BLUE, COLOURS, ORANGE, in_order, palette, theme
from pystaneco.inputs.checks import choice
from pystaneco.inputs.coordinates import Coordinates
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.condition_index.results import Posterior

MAPPED = {
    "estimate": "Condition",
    "sd": "Standard deviation\nof condition",
    "rank": "Mean rank\n(1 is highest)",
    "p_top": "Chance of being\nin the top {:.0%}",
    "p_bottom": "Chance of being\nin the bottom {:.0%}",
}


def condition_map(
    coordinates: Coordinates, fit: Any, new: TableLike | None = None, value: str = "estimate", share: float = 0.25
) -> p9.ggplot:
    """A column of `fit.condition`, at the fitted sites or the rows of `new`."""
    rows, title = fit.model.data if new is None else as_table(new, "new"), MAPPED[choice(value, MAPPED, "value")]
    values = by_panel({"": fit.condition(rows, share=share)[value]})
    fill = sequential_fill(title.format(share), "viridis_r" if value == "rank" else "viridis")
    return draw_map(coordinates, rows, values, fill)


def ranks(posterior: Posterior, fit: Any, level: float = 0.95, share: float = 0.25) -> p9.ggplot:
    """Each site's mean rank and its interval, coloured by whether it is likely to be at either end."""
    table = pd.DataFrame(fit.condition(None, level, share)).iloc[posterior.ranked_rows].sort_values("rank")
    groups = [f"Top {share:.0%}", "Neither", f"Bottom {share:.0%}"]
    group = np.select([table["p_top"] > 0.5, table["p_bottom"] > 0.5], groups[::2], groups[1])
    table = table.assign(order=np.arange(1, len(table) + 1), group=pd.Categorical(group, groups))
    return (
        p9.ggplot(table, p9.aes("order", "rank"))
        + p9.geom_linerange(p9.aes(ymin="rank_lower", ymax="rank_upper", color="group"), size=0.4)
        + p9.geom_point(size=0.5)
        + p9.scale_color_manual(dict(zip(groups, (BLUE, "#B0B0B0", ORANGE), strict=True)), name="More likely\nthan not")
        + p9.scale_y_reverse()
        + p9.labs(x="Sites, from highest condition to lowest", y=f"Rank (mean and {level:.0%} interval)")
        + theme()
    )


def weights(fit: Any, level: float = 0.95) -> p9.ggplot:
    """Each metric's correlation with condition and its contribution to the index."""
    table, panels = fit.metric_weights(level).sort_values("contribution"), []
    for name, title, unit in (("correlation", "Correlation with condition", 1), ("contribution", "Share (%)", 100)):
        values = unit * table[[name, f"{name}_lower", f"{name}_upper"]].set_axis(["mean", "lower", "upper"], axis=1)
        panels.append(values.reset_index().assign(panel=title))
    rows = pd.concat(panels).assign(metric=lambda t: in_order(t["metric"]), panel=lambda t: in_order(t["panel"]))
    return (
        p9.ggplot(rows, p9.aes("mean", "metric"))
        + p9.geom_vline(xintercept=0, color="grey")
        + p9.geom_segment(p9.aes(x="lower", xend="upper", yend="metric"), color=BLUE, size=0.8)
        + p9.geom_point(color=BLUE, size=2)
        + p9.facet_wrap("panel", scales="free_x")
        + p9.labs(x=f"Mean and {level:.0%} interval", y="Metric")
        + theme(7, 1.4 + 0.3 * len(table))
    )


def thresholds(posterior: Posterior, _: Any, level: float = 0.95) -> p9.ggplot:
    """The condition at which each ordinal metric is as likely to be above a boundary as below it."""
    rows, sites = posterior.boundaries(level), posterior.fitted_condition.mean(axis=0)
    rows = rows.assign(metric=in_order(rows["metric"]), boundary=in_order(rows["boundary"]))
    reach = np.ptp(sites)  # a weak metric's boundaries lie far from every site
    limits = max(rows["lower"].min(), sites.min() - reach), min(rows["upper"].max(), sites.max() + reach)
    return (
        p9.ggplot(rows, p9.aes("metric", "estimate", ymin="lower", ymax="upper", color="boundary"))
        + p9.geom_hline(yintercept=[sites.min(), sites.max()], color="grey", linetype="dashed")
        + p9.geom_pointrange(position=p9.position_dodge(0.5), size=0.5)
        + p9.scale_color_manual(palette(rows["boundary"].nunique()), name="Between\nclasses")
        + p9.coord_flip(ylim=(min(limits[0], sites.min()), max(limits[1], sites.max())))
        + p9.labs(x="Metric", y=f"Condition (median and {level:.0%} interval). Dashed: the lowest and highest sites.")
        + theme(7, 1.6 + 0.45 * rows["metric"].nunique())
    )


def calibration(
    rows: pd.DataFrame, lines: pd.DataFrame, found: pd.DataFrame, cuts: pd.Series, metric: str
) -> p9.ggplot:
    """Condition against the metric in each group, with its regression line, the cuts and the thresholds."""
    lines = lines.dropna().rename_axis("group").reset_index()
    rows = rows[rows["group"].isin(lines["group"])].dropna(subset="value")
    found = found.loc[lines["group"]]
    marks = pd.DataFrame({"group": found.index.repeat(found.shape[1]), "value": found.to_numpy().ravel()})
    marks = marks.assign(condition=np.tile(cuts, len(found)))[np.isfinite(marks["value"])]
    rows, lines, marks = (table.astype({"group": str}) for table in (rows, lines, marks))
    return (
        p9.ggplot(rows, p9.aes("value", "condition"))
        + p9.geom_hline(yintercept=list(cuts[np.isfinite(cuts)]), color="grey", linetype="dashed")
        + p9.geom_point(color=COLOURS[5], size=1)
        + p9.geom_abline(p9.aes(intercept="intercept", slope="slope"), data=lines, color=BLUE)
        + p9.geom_point(data=marks, color=COLOURS[3], shape="D", size=2.5)
        + p9.facet_wrap("group", ncol=3)
        + p9.labs(x=metric, y="Condition", subtitle="Dashed: the cuts in condition. Diamonds: the thresholds.")
        + theme(7, 1.2 + 2.2 * -(-len(lines) // 3))
    )
