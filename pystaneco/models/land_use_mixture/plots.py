"""Plots of a land-use mixture: the Voronoi map, the probabilities, the curves, and the fit at each site."""

from typing import Any

import numpy as np
import pandas as pd
import plotnine as p9
from scipy.spatial import KDTree, Voronoi

from pystaneco.arrays import Array
from pystaneco.core.maps import Map, on_map
from pystaneco.core.plots import BLUE, in_order, palette, theme
from pystaneco.inputs.checks import choice
from pystaneco.models.land_use_mixture.data import Network
from pystaneco.models.land_use_mixture.prediction import predict
from pystaneco.models.land_use_mixture.results import Posterior

_MOST_PANELS = 16
_MOST_NAMES = 40


def voronoi_map(posterior: Posterior, _: Any) -> p9.ggplot:
    """Each site's Voronoi cell, in the colour of its likeliest land use, and paler where that is less sure."""
    network, sites = posterior.network, posterior.network.catchments
    assert sites.points is not None and network.coordinates is not None
    chances = posterior.land_use().reindex(sites.names)
    uses = pd.Categorical.from_codes(chances.to_numpy().argmax(axis=1), in_order(network.land_uses).categories)
    points = network.coordinates.raw(network.sites)[sites.order]
    table = pd.DataFrame(points, columns=["x", "y"]).assign(
        use=uses, chance=chances.max(axis=1).to_numpy(), name=sites.names.astype(str)
    )
    scale = sites.points.std(axis=0) / points.std(axis=0) if np.ptp(points, axis=0).all() else np.ones(2)
    cells = voronoi_cells(points * scale).join(table[["use", "chance"]], on="cell")  # nearness is on the plane
    cells[["x", "y"]] /= scale
    monitored = table.index.isin(network.series.monitored)
    towards = points[KDTree(points * scale).query(points * scale, 2)[1][:, 1], 1] - points[:, 1]
    table["away"] = table["y"] + np.where(towards > 0, -0.035, 0.03) * np.ptp(cells["y"])  # from the nearest site
    names = p9.geom_text(p9.aes(y="away", label="name"), size=7) if len(table) <= _MOST_NAMES else None
    figure = (
        Map(table, p9.aes("x", "y"))
        + p9.geom_polygon(p9.aes(group="cell", fill="use", alpha="chance"), cells, color="white")
        + p9.geom_point(fill=np.where(monitored, "black", "white"), size=1.8, stroke=0.4)
        + names
        + p9.scale_fill_manual(palette(len(network.land_uses)), drop=False)
        + p9.scale_alpha_continuous(range=(0.05, 0.9), limits=(0, 1), breaks=[0.25, 0.5, 0.75, 1])
        + p9.labs(fill="Likeliest land use", alpha="Probability")
        + (None if monitored.all() else p9.labs(subtitle="Open points have no samples."))
    )
    return on_map(figure, network.coordinates, cells[["x", "y"]].agg(["min", "max"]).to_numpy().T)


def voronoi_cells(points: Array) -> pd.DataFrame:
    """The corners `x`, `y` of each `cell`, in order, within a frame. Of repeated points, the first has the cell."""
    distinct, first = np.unique(points, axis=0, return_index=True)
    low, reach = distinct.min(axis=0), np.ptp(distinct, axis=0).max() or 1.0
    unit = (distinct - low) / reach
    # Mirror images in the four sides of the frame close every cell along it.
    sides = [(axis, side) for axis in (0, 1) for side in (-0.08, unit[:, axis].max() + 0.08)]
    diagram = Voronoi(np.vstack([unit, *(np.where(np.arange(2) == axis, 2 * at - unit, unit) for axis, at in sides)]))
    cells = []
    for cell, centre, region in zip(first, unit, diagram.point_region, strict=False):
        corners = diagram.vertices[diagram.regions[region]]
        x, y = (low + reach * corners[np.argsort(np.arctan2(*(corners - centre).T))]).T
        cells.append(pd.DataFrame({"cell": cell, "x": x, "y": y}))
    return pd.concat(cells, ignore_index=True)


def probabilities(posterior: Posterior, _: Any) -> p9.ggplot:
    """Each site's shares, which are its prior probabilities, beside those from the fit."""
    network, chances = posterior.network, posterior.land_use()
    shares = network.catchments.shares[network.catchments.names.get_indexer(chances.index)]
    keys = [["Share of the catchment", "Probability of driving the site"], chances.index, chances.columns]
    table = pd.MultiIndex.from_product(keys, names=["panel", "site", "use"]).to_frame(index=False).apply(in_order)
    return (
        p9.ggplot(table.assign(value=np.ravel([shares, chances])), p9.aes("site", "value", fill="use"))
        + p9.geom_col(width=0.85, position=p9.position_stack(reverse=True))
        + p9.facet_wrap("panel")
        + p9.scale_x_discrete(limits=list(table["site"].cat.categories[::-1]))
        + p9.scale_y_continuous(breaks=[0, 0.5, 1])
        + p9.scale_fill_manual(palette(chances.shape[1]))
        + p9.coord_flip()
        + p9.labs(x=str(network.site), y="Share or probability", fill="Land use")
        + theme(8, min(24, 1.8 + 0.17 * len(chances)))
    )


def curves(posterior: Posterior, _: Any, level: float = 0.95) -> p9.ggplot:
    """Each land use's trend and season about its baseline, and how many sites are expected to follow it."""
    network = posterior.network
    table = posterior.curves(level).set_axis(["time", "use", "component", "estimate", "sd", "lower", "upper"], axis=1)
    titles = {use: f"{use}\n({count:.1f} sites)" for use, count in posterior.land_use().sum().items()}
    table = table[table["component"] != "total"]
    table = table.assign(use=in_order(table["use"].map(titles)), component=in_order(table["component"].str.title()))
    band: list[Any] = [
        p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.2),
        p9.labs(caption=f"Means and {level:.0%} intervals."),
    ]
    return (
        p9.ggplot(table, p9.aes("time", "estimate"))
        + (None if posterior.em else band)
        + p9.geom_line(color=BLUE, size=0.6)
        + p9.facet_grid("use", "component")
        + _time_axis(network)
        + p9.labs(x=str(network.clock.name), y=f"{network.response.name}, less the baseline")
        + theme(8, min(24, 1 + 1.1 * len(titles)))
    )


def site_fits(posterior: Posterior, _: Any, sites: Any = None, level: float = 0.95) -> p9.ggplot:
    """The samples, the fitted mean and the predictive interval at the named sites, or at the first 16 monitored."""
    network, likeliest = posterior.network, posterior.land_use().idxmax(axis=1)
    if sites is None:
        sites = likeliest.index[likeliest.index.isin(network.catchments.names[network.series.monitored])][:_MOST_PANELS]
    panels = {
        choice(s, likeliest.index, "site"): f"{s}: {likeliest[s]}" for s in (sites if np.ndim(sites) else [sites])
    }
    steps = np.unique(np.linspace(0, network.grid.size - 1, 160).round())
    keys = [list(panels), network.times(steps)]
    new = pd.MultiIndex.from_product(keys, names=[network.site, network.clock.name]).to_frame(index=False)
    fitted = predict(posterior, _with_covariates(network, new), True, level).assign(
        time=new[network.clock.name], panel=in_order(new[network.site].map(panels))
    )
    sampled = network.catchments.names[network.row_site]
    rows = network.samples[sampled.isin(list(panels))]
    times, panel = network.clock.labels(network.clock.read(rows)), sampled[sampled.isin(list(panels))].map(panels)
    samples = pd.DataFrame({"time": times, "estimate": network.response.read(rows), "panel": panel})
    samples = samples.astype({"panel": fitted["panel"].dtype})
    note = f"Band: {level:.0%} of new samples. {len(panels)} of {len(likeliest)} sites."
    return (
        p9.ggplot(fitted, p9.aes("time", "estimate"))
        + p9.geom_ribbon(p9.aes(ymin="lower", ymax="upper"), fill=BLUE, alpha=0.2)
        + p9.geom_point(data=samples.dropna(), size=1.2, stroke=0, alpha=0.6)
        + p9.geom_line(color=BLUE, size=0.5)
        + p9.facet_wrap("panel", ncol=2, scales="free_y")
        + _time_axis(network)
        + p9.labs(x=str(network.clock.name), y=network.response.name, subtitle=note)
        + theme(8, min(24, 1.2 + 1.2 * -(-len(panels) // 2)))
    )


def _with_covariates(network: Network, new: pd.DataFrame) -> pd.DataFrame:
    """Each row takes those of its site's nearest sample in time; at a site without any, those of any site's."""
    if not network.covariates.design:
        return new
    site, steps, nearest = network.locate(new)[0], network.steps(new), []
    for at, step in zip(site, steps, strict=True):
        nearest.append(np.argmin(np.abs(network.row_step - step) + 1e9 * (network.row_site != at)))
    borrowed = network.samples.iloc[nearest][[name for name in network.covariates.design.columns if name not in new]]
    return new.join(borrowed.set_axis(new.index))


def _time_axis(network: Network) -> Any:
    every = int(np.ceil(network.grid.size * network.grid.step / 6))
    return p9.scale_x_datetime(date_breaks=f"{every} years", date_labels="%Y") if network.clock.dated else None
