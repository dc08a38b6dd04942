"""The knots' tracks."""

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.maps import Map, on_map
from pystaneco.core.plots import in_order, palette, theme
from pystaneco.families.fields.plots import time_axis
from pystaneco.families.fields.series import Series


def knots(series: Series, tracks: pd.DataFrame, anchors: pd.DataFrame) -> p9.ggplot:
    """The track of each moving knot among the fixed ones: on a map, or against time in one dimension."""
    names, count = list(series.coordinates.names), len(tracks) // series.times.count
    step, knot = np.indices((series.times.count, count)).reshape(2, -1)
    moving, fixed = (table[names].set_axis(["x", "y"][: len(names)], axis=1) for table in (tracks, anchors))
    moving = moving.assign(step=step, knot=in_order(knot + 1))
    if len(names) == 1:
        moving["y"] = step
        figure = p9.ggplot(fixed, p9.aes("x", "y")) + p9.geom_vline(p9.aes(xintercept="x"), color="#CCCCCC")
        figure += [time_axis(series, 0, series.times.count - 1), theme(6, 5)]
        figure += p9.labs(x=series.coordinates.raw_axis_labels[0], y=series.times.name)
    else:
        points = np.vstack([series.coordinates.raw(series.data), moving[["x", "y"]]])
        marks = Map(fixed, p9.aes("x", "y")) + p9.geom_point(shape="+", color="#777777", size=2.5)
        figure = on_map(marks, series.coordinates, np.quantile(points, [0, 1], axis=0).T)
    if count:
        figure += [
            p9.geom_path(p9.aes(color="knot"), moving, size=0.7),
            p9.geom_point(p9.aes(color="knot"), moving, size=1),
            p9.geom_point(p9.aes(color="knot"), moving[moving["step"] == step.max()], size=3.5),
            p9.scale_color_manual(palette(count)),
        ]
    caption = "Grey: fixed knots. Large dots: the last time."
    return figure + p9.labs(color="Moving knot", subtitle=caption)
