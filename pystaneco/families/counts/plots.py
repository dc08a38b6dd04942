"""The plots of both count models."""

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.core.plots import BLUE, ORANGE, in_order, palette, small_panels, theme
from pystaneco.families.counts.data import CountData
from pystaneco.inputs.checks import whole_number

_MOST_POINTS = 2000
_MOST_COLOURED = 6


def smooths(curves: list[pd.DataFrame], level: float, scale: str) -> p9.ggplot:
    """Each smooth's effect on each part's log rate, or logit."""
    tables = [c.set_axis(["response", "value", *c.columns[2:]], axis=1).assign(variable=c.columns[1]) for c in curves]
    rows = pd.concat(tables).pipe(lambda t: t.assign(response=in_order(t.response), variable=in_order(t.variable)))
    return (
        p9.ggplot(rows, p9.aes("value", "estimate"))
        + p9.geom_hline(yintercept=0, color="grey")
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.25)
        + p9.geom_line(color=BLUE, size=0.8)
        + p9.facet_grid("response", "variable", scales="free")
        + p9.labs(x="Value of the variable named above", y=f"Effect on the {scale}, with {level:.0%} interval")
        + theme(1.5 + 2 * max(2, len(tables)), min(24, 1.2 + 1.7 * rows["response"].nunique()))
    )


def coefficients(data: CountData, summary: pd.DataFrame, level: float) -> p9.ggplot:
    """The coefficients of the count and zero parts. Intercepts, which are on another scale, only if alone."""
    tables, titles = [], {"count": "Log rate", "zero": "Logit of a structural zero"}
    for prefix, design in data.designs.items():
        (kind, _, part), names = prefix.removesuffix("):").partition("("), design.names
        terms = [term for term in names if term != "Intercept"] or names
        tables.append(summary.loc[[prefix + term for term in terms]].assign(term=terms, part=part, kind=titles[kind]))
    table = pd.concat(tables)
    if len(data.parts) > _MOST_COLOURED:
        return _by_term(table, f"Coefficient, with {level:.0%} interval")
    order = in_order(table["term"])
    table = table.assign(
        term=order.reorder_categories(order.categories[::-1]),
        part=in_order(table["part"]),
        kind=in_order(table["kind"]),
    )
    return (
        p9.ggplot(table, p9.aes("term", "estimate", ymin="lower", ymax="upper", color="part"))
        + p9.geom_hline(yintercept=0, color="grey")
        + p9.geom_pointrange(position=p9.position_dodge(0.6), size=0.5, fatten=3)
        + p9.coord_flip()
        + p9.facet_wrap("kind", scales="free_x")
        + p9.scale_color_manual(palette(len(data.parts)), guide="legend" if len(data.parts) > 1 else None)
        + p9.labs(x="", y=f"Coefficient, with {level:.0%} interval", color="Part")
        + theme(8, min(20, 1.8 + 0.1 * len(order.categories) * (1 + len(data.parts))))
    )


def _by_term(table: pd.DataFrame, label: str) -> p9.ggplot:
    """A panel for each term, with the parts down the side."""
    parts, panels = in_order(table["part"]), in_order(table["kind"] + ": " + table["term"])
    table = table.assign(part=parts.reorder_categories(parts.categories[::-1]), panel=panels)
    return (
        p9.ggplot(table, p9.aes("estimate", "part"))
        + p9.geom_vline(xintercept=0, color="grey")
        + p9.geom_segment(p9.aes(x="lower", xend="upper", yend="part"), color=BLUE)
        + p9.geom_point(color=BLUE, size=1)
        + p9.labs(x=label, y="")
        + theme()
        + small_panels("panel", len(panels.categories), "free_x", 0.13 * len(parts.categories))
    )


def rootogram(observed: pd.DataFrame, replicates: Array, most: int | None) -> p9.ggplot:
    """How often each count up to `most` was seen, against how often it is replicated, on a square-root scale."""
    tables = []
    for position, (response, column) in enumerate(observed.items()):
        top = int(np.clip(column.quantile(0.999), 4, 30)) if most is None else whole_number(most, "most")
        sets = [column.dropna().to_numpy(), *replicates[:, column.notna().to_numpy(), position]]
        seen, *expected = [np.bincount(np.minimum(s, top).astype(int), minlength=top + 1) for s in sets]
        lower, middle, upper = np.quantile(expected, [0.025, 0.5, 0.975], axis=0)
        columns = {"count": np.arange(top + 1), "seen": seen, "expected": middle, "lower": lower, "upper": upper}
        tables.append(pd.DataFrame(columns).assign(response=response))
    table = pd.concat(tables).assign(response=lambda rows: in_order(rows["response"]))
    return (
        p9.ggplot(table, p9.aes("count"))
        + p9.geom_col(p9.aes(y="seen"), fill=BLUE, alpha=0.5)
        + p9.geom_pointrange(p9.aes(y="expected", ymin="lower", ymax="upper"), color="black", size=0.5, fatten=1.5)
        + p9.scale_y_sqrt()
        + p9.labs(x="Count", y="Rows", subtitle="Bars: the data. Points: replicates, with 95% intervals.")
        + p9.labs(caption="The last bar holds all larger counts too.")
        + theme()
        + small_panels("response", len(tables), "free", _panel_height(tables))
    )


def residuals(by_response: pd.DataFrame) -> p9.ggplot:
    """Randomised quantile residuals against the standard normal's quantiles."""
    tables = []
    for response, column in by_response.items():
        values = np.sort(column.dropna())
        expected = ndtri((np.arange(len(values)) + 0.5) / len(values))
        shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], _MOST_POINTS)))
        tables.append(pd.DataFrame({"expected": expected[shown], "residual": values[shown], "response": response}))
    table = pd.concat(tables).assign(response=lambda rows: in_order(rows["response"]))
    return (
        p9.ggplot(table, p9.aes("expected", "residual"))
        + p9.geom_abline(color=ORANGE)
        + p9.geom_point(color=BLUE, size=0.6)
        + p9.labs(x="Standard normal quantile", y="Randomised quantile residual")
        + theme()
        + small_panels("response", len(tables), height=_panel_height(tables))
    )


def _panel_height(panels: list[pd.DataFrame]) -> float:
    return 2.6 if len(panels) <= 3 else 1.5
