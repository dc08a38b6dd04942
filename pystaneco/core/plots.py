"""The look of every figure, and the plots that every fit has.

Plot tables use fixed column names, since plotnine evaluates the names in `aes`. The user's go in labels.
"""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.special import ndtri

from pystaneco.arrays import Array
from pystaneco.inputs.checks import choice, names

if TYPE_CHECKING:
    from pystaneco.core.fit import Fit, Plotters

# Okabe and Ito's colours, which stay distinct under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#F0E442", "#000000")
BLUE, ORANGE = COLOURS[:2]


def theme(width: float = 7, height: float = 4.5) -> p9.theme:
    look = p9.theme_bw(base_size=10) + p9.theme(
        figure_size=(width, height),
        panel_grid_minor=p9.element_blank(),
        strip_background=p9.element_rect(fill="#F0F0F0"),
    )
    getattr(look, "_rcParams", {})["text.parse_math"] = False  # a "$" in a label is text; plotnine has no public way
    return look


def palette(count: int) -> list[str]:
    """Colours for `count` categories."""
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    from matplotlib import colormaps, colors

    return [colors.to_hex(colour) for colour in colormaps["viridis"](np.linspace(0, 1, count))]


def in_order(values: Any) -> pd.Categorical:
    """Labels as categories in order of first appearance, so that panels and axes keep that order."""
    text = pd.Series(list(values), dtype=object).astype(str)
    return pd.Categorical(text, categories=text.unique())


def diverging_fill(name: str) -> Any:
    return p9.scale_fill_gradient2(low="#2166AC", mid="#F7F7F7", high="#B2182B", name=name)


def plain_numbers(values: Any) -> list[str]:
    """Labels for an axis, with no exponents."""
    return [f"{value:,.10g}".replace("-", "−") for value in values]


def wrapped(inches: float) -> Any:
    """A labeller that breaks panels' titles into lines of this width."""
    return lambda text: textwrap.fill(text, max(8, int(12 * inches)))


def small_panels(column: str, count: int, scales: Any = "fixed", height: float = 1.5) -> list[Any]:
    """A panel for each of `count` values of a column, in a figure that grows to hold them and their titles."""
    across = min(count, max(3, int(np.sqrt(1.3 * count))), 12)
    width, down = max(7.5 / across, 1.7), -(-count // across)
    facets = p9.facet_wrap(column, ncol=across, scales=scales, labeller=wrapped(width))
    size = p9.theme(figure_size=(1 + width * across, min(24, 1 + height * down)), axis_text=p9.element_text(size=7))
    return [facets, size]


def interval_plot(table: pd.DataFrame, value_label: str, item_label: str = "") -> p9.ggplot:
    """Points and intervals for the rows of a summary table."""
    labels = in_order(table.index)
    rows = table.reset_index(drop=True).assign(label=labels.reorder_categories(labels.categories[::-1]))
    return (
        p9.ggplot(rows, p9.aes("estimate", "label"))
        + p9.geom_vline(xintercept=0, color="grey")
        + p9.geom_segment(p9.aes(x="lower", xend="upper", yend="label"), color=BLUE, size=0.8, na_rm=True)
        + p9.geom_point(color=BLUE, size=2)
        + p9.labs(x=value_label, y=item_label)
        + theme(7, min(20, 1.2 + 0.25 * len(rows)))
    )


def residual_plot(residuals: Array) -> p9.ggplot:
    """Quantile residuals against the normal's quantiles. Of very many, both tails and an even part of the rest."""
    values = np.sort(residuals[~np.isnan(residuals)])
    table = pd.DataFrame({"expected": ndtri((np.arange(len(values)) + 0.5) / len(values)), "found": values})
    shown = (table.index % (1 + len(table) // 5000) == 0) | (table["expected"].abs() > 2.5)
    return (
        p9.ggplot(table[shown], p9.aes("expected", "found"))
        + p9.geom_abline(color="grey")
        + p9.geom_point(color=BLUE, size=1.5, stroke=0)
        + p9.labs(x="Normal quantile", y="Quantile residual")
        + theme(5, 4.5)
    )


def common_plotters(fit: "Fit[Any]") -> "Plotters":
    plotters: Plotters = {"posterior_predictive": posterior_predictive}
    if fit._bayesian:
        plotters["prior_predictive"] = prior_predictive
    return plotters | ({"trace": trace} if fit._has_chains else {})


def trace(fit: "Fit[Any]", parameters: str | list[str] | None = None) -> p9.ggplot:
    """The chains of the named parameters, or of the six with the fewest effective draws."""
    chosen = names(parameters) or fit._convergence["ess_bulk"].sort_values().index[:6]
    draws = np.array([fit._labelled[choice(label, fit._labelled, "parameter")] for label in chosen])
    label, chain, draw = np.indices(draws.shape).reshape(3, -1)
    table = pd.DataFrame(
        {
            "label": in_order(np.array(chosen)[label]),
            "chain": in_order(chain + 1),
            "draw": draw,
            "value": draws.ravel(),
        }
    )
    return (
        p9.ggplot(table, p9.aes("draw", "value", color="chain"))
        + p9.geom_line(size=0.25, alpha=0.8)
        + p9.facet_wrap("label", scales="free_y", ncol=2)
        + p9.scale_color_manual(palette(draws.shape[1]))
        + p9.labs(x="Draw", y="Value", color="Chain")
        + theme(7, 1 + 1.4 * -(-len(chosen) // 2))
    )


def posterior_predictive(fit: "Fit[Any]", draws: int = 40) -> p9.ggplot:
    """The distribution of the data against that of replicates from the fit."""
    return _predictive_check(fit, fit.replicate(draws), "posterior")


def prior_predictive(fit: "Fit[Any]", draws: int = 20) -> p9.ggplot:
    """The distribution of the data against that of data simulated from the priors."""
    return _predictive_check(fit, fit.model._prior_replicates(draws, fit._rng("prior")), "prior")


def _predictive_check(fit: "Fit[Any]", replicates: Array, source: str) -> p9.ggplot:
    observed = fit.model._responses(fit.model.data)
    probabilities = np.linspace(0, 1, 201)
    curves = []
    for position, (response, column) in enumerate(observed.items()):
        seen = column.notna().to_numpy()
        sets = np.vstack([column.to_numpy(float)[seen], replicates[:, seen, position]])
        quantiles = np.quantile(sets, probabilities, axis=1, method="inverted_cdf").T
        reach = (5 if source == "prior" else 0.5) * (np.ptp(quantiles[0]) or 1)  # wild tails would hide the data
        quantiles = np.clip(quantiles, quantiles[0, 0] - reach, quantiles[0, -1] + reach)
        curve = np.repeat(np.arange(len(sets)), len(probabilities))
        share = np.tile(probabilities, len(sets))
        curves.append(pd.DataFrame({"response": response, "curve": curve, "value": quantiles.ravel(), "share": share}))
    table = pd.concat(curves).dropna().assign(response=lambda rows: in_order(rows["response"]))
    return (
        p9.ggplot(table[table["curve"] > 0], p9.aes("value", "share", group="curve"))
        + p9.geom_path(color=COLOURS[5], alpha=0.5, size=0.4)
        + p9.geom_path(data=table[table["curve"] == 0], size=0.9)
        + p9.facet_wrap("response", scales="free_x", ncol=3)
        + p9.labs(
            x="Value",
            y="Share of rows at or below",
            subtitle=f"Black: the data. Blue: drawn from the {source}.",
        )
        + theme(7, 1.8 + 2.2 * -(-observed.shape[1] // 3))
    )
