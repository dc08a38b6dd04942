"""Plots of how the responses go together."""

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.plots import BLUE, ORANGE, diverging_fill, theme

_MOST_NAMED = 15


def ordination(scores: pd.DataFrame, loadings: pd.DataFrame) -> p9.ggplot:
    """The rows on the first two factors, and the longest loadings, scaled to fit."""
    rows, arrows = (table["estimate"].iloc[:, :2].set_axis(["x", "y"], axis=1).dropna() for table in (scores, loadings))
    arrows = arrows.loc[np.hypot(arrows["x"], arrows["y"]).nlargest(_MOST_NAMED).index]
    arrows = (arrows * rows.abs().max(axis=None) / arrows.abs().max(axis=None)).reset_index(names="response")
    return (
        p9.ggplot(rows.reset_index(drop=True), p9.aes("x", "y"))
        + p9.geom_point(color=BLUE, alpha=0.6)
        + p9.geom_segment(p9.aes(xend="x", yend="y"), arrows, x=0, y=0, color=ORANGE, alpha=0.7)
        + p9.geom_text(p9.aes("1.08 * x", "1.08 * y", label="response"), arrows, size=8)
        + p9.coord_fixed()
        + p9.labs(x="Factor 1", y="Factor 2", subtitle="Points: rows. Lines: the responses that load most.")
        + theme(6, 6)
    )


def residual_correlation(table: pd.DataFrame, level: float) -> p9.ggplot:
    """Responses that go together are put side by side."""
    axes = np.linalg.eigh(table["estimate"])[1]
    order = table.index[np.argsort(np.arctan2(axes[:, -2], axes[:, -1]))]
    first, second = (pd.Categorical(each.ravel(), order) for each in np.meshgrid(table.index, table.index))
    sure = ((table["lower"] > 0) | (table["upper"] < 0)).to_numpy().ravel() & (first != second)
    cells = pd.DataFrame({"first": first, "second": second, "value": table["estimate"].to_numpy().ravel()})
    side = float(np.clip(2 + 0.16 * len(table), 4, 14))
    return (
        p9.ggplot(cells, p9.aes("first", "second"))
        + p9.geom_tile(p9.aes(fill="value"))
        + p9.geom_point(data=cells[sure], size=0.3)
        + diverging_fill("Residual\ncorrelation")
        + p9.coord_fixed(expand=False)
        + p9.labs(x="", y="", subtitle=f"Dots: the {level:.0%} interval leaves out zero.")
        + theme(side + 1.2, side)
        + p9.theme(axis_text_x=p9.element_text(rotation=90))
    )
