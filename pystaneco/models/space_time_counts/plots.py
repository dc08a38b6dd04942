"""Maps of a fitted model of space-time counts."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.spatial import KDTree

from pystaneco.core.plots import BLUE, ORANGE, diverging_fill, in_order, theme
from pystaneco.errors import InputError
from pystaneco.inputs.checks import fraction, listing, names

if TYPE_CHECKING:
    from pystaneco.models.space_time_counts.fit import SpaceTimeCountsFit

Names = str | Sequence[str] | None


def surfaces(fit: "SpaceTimeCountsFit", term: Names = None, response: Names = None) -> p9.ggplot:
    """The surfaces' posterior means: by default those of every term but the intercept, which has its own scale."""
    table, label = _surface_table(fit, term, response, "estimate")
    is_level = set(table["row"]) == {"Intercept"}
    return _maps(fit, table, p9.scale_fill_cmap("viridis", name=label) if is_level else diverging_fill(label))


def surface_sds(fit: "SpaceTimeCountsFit", term: Names = None, response: Names = None) -> p9.ggplot:
    """The posterior standard deviations of the same surfaces."""
    table, label = _surface_table(fit, term, response, "sd")
    return _maps(fit, table, p9.scale_fill_cmap("viridis", name=f"{label}:\nposterior sd"))


def zero_probability(fit: "SpaceTimeCountsFit", time: Any = None, threshold: float | None = None) -> p9.ggplot:
    """The chance of a structural zero in one period, by default each box's last; or where it is over `threshold`."""
    table = _row_table(fit, fit.zero_probability, fit.model._inflated, time)
    if threshold is None:
        return _maps(fit, table, p9.scale_fill_cmap("viridis", name="Chance of a\nstructural zero", limits=(0, 1)))
    colours = {f"Up to {fraction(threshold, 'threshold'):g}": BLUE, f"Over {threshold:g}": ORANGE}
    table["value"] = np.where(table["value"] > threshold, *list(colours)[::-1])
    return _maps(fit, table, p9.scale_fill_manual(colours, name="Chance of a\nstructural zero"))


def correlation(fit: "SpaceTimeCountsFit", time: Any = None) -> p9.ggplot:
    """The correlation between the responses' counts in one period, by default each box's last."""
    table = _row_table(fit, fit.correlation, [",".join(fit.model._names)], time)
    return _maps(fit, table, p9.scale_fill_cmap("viridis", name="Correlation\nof the counts"))


def _surface_table(fit: "SpaceTimeCountsFit", term: Names, response: Names, value: str) -> tuple[pd.DataFrame, str]:
    """Several terms share a colour scale as their effects for one standard deviation of their columns."""
    model, design = fit.model, fit.model._terms.design
    terms = names(term) or [name for name in design.names if name != "Intercept"] or design.names
    tables = []
    for part in names(response) or model._parts:
        for name in terms:
            values = fit._surface(part, name, model._places)[value]
            values *= design.scale[design.names.index(name)] if len(terms) > 1 else 1
            panel = {"row": part, "column": name} if len(terms) > 1 else {"row": name, "column": part}
            tables.append(pd.DataFrame({"box": np.arange(len(values)), "value": values, **panel}))
    label = "Change in log rate\nper sd of the term" if len(terms) > 1 else "Change in log rate\nper unit"
    return pd.concat(tables), "Log rate" if list(terms) == ["Intercept"] else label


def _row_table(fit: "SpaceTimeCountsFit", compute: Any, panels: list[str], time: Any) -> pd.DataFrame:
    model = fit.model
    if time is None:
        latest = np.argsort(-model._row_times(), kind="stable")
        rows = latest[np.unique(model._box[latest], return_index=True)[1]]
    elif not len(rows := np.flatnonzero(model.data[model._time] == time)):
        raise InputError(f"There is no period {time!r}. The periods are {listing(model.data[model._time].unique())}.")
    estimates = pd.DataFrame(compute(model.data.iloc[rows])["estimate"])
    estimates.columns = panels if estimates.shape[1] == 1 else list(estimates.columns)
    period = "Last period" if time is None else str(time)
    tables = [
        pd.DataFrame({"box": model._box[rows], "value": values.to_numpy(), "row": period, "column": name})
        for name, values in estimates.items()
    ]
    return pd.concat(tables)


def _maps(fit: "SpaceTimeCountsFit", table: pd.DataFrame, scale: Any) -> p9.ggplot:
    places, labels = fit.model._places, fit.model._coordinates.axis_labels
    side = float(np.median(KDTree(places).query(places, k=2)[0][:, 1]))
    east, north = places[table["box"]].T
    rows = table.assign(east=east, north=north, row=in_order(table["row"]), column=in_order(table["column"]))
    across, down = rows["column"].nunique(), rows["row"].nunique()
    width = min(3.2, 8 / across)
    shape = np.clip(np.ptp(north) / np.ptp(east), 0.4, 2)
    return (
        p9.ggplot(rows, p9.aes("east", "north", fill="value"))
        + p9.geom_tile(width=1.03 * side, height=1.03 * side)  # a slight overlap hides the seams
        + p9.facet_grid("row", "column")
        + p9.coord_fixed(expand=False)
        + scale
        + p9.labs(x=labels[0], y=labels[1])
        + theme(2.4 + width * across, 1.1 + width * shape * down)
    )
