"""The knots' tracks."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import plotnine as p9

from pystaneco.core.plots import in_order, palette, theme
from pystaneco.families.fields.plots import time_axis

if TYPE_CHECKING:
    from pystaneco.models.moving_knot_dynamics.fit import MovingKnotDynamicsFit


def knots(fit: "MovingKnotDynamicsFit") -> p9.ggplot:
    """The track of each moving knot among the fixed ones: on a map, or against time in one dimension."""
    model, names = fit.model, list(fit.model._coordinates.names)
    step, knot = np.indices((model._times.count, model._moving)).reshape(2, -1)
    moving, fixed = (
        pd.DataFrame(fit.knots(kind)[names].to_numpy(), columns=["x", "y"][: len(names)])
        for kind in ("moving", "fixed")
    )
    moving = moving.assign(step=step, knot=in_order(knot + 1))
    frame: list[Any]
    if len(names) == 1:
        moving["y"], last = step, model._times.count - 1
        frame = [p9.geom_vline(p9.aes(xintercept="x"), fixed, color="#CCCCCC"), time_axis(model, 0, last)]
    else:
        frame = [p9.geom_point(data=fixed, shape="+", color="#777777", size=2.5), p9.coord_fixed()]
    x_label, y_label = (*model._coordinates.raw_axis_labels, model._times.name)[:2]
    figure = p9.ggplot(mapping=p9.aes("x", "y")) + frame
    if model._moving:
        figure += [
            p9.geom_path(p9.aes(color="knot"), moving, size=0.7),
            p9.geom_point(p9.aes(color="knot"), moving, size=1),
            p9.geom_point(p9.aes(color="knot"), moving[moving["step"] == step.max()], size=3.5),
            p9.scale_color_manual(palette(model._moving)),
        ]
    caption = "Grey: fixed knots. Large dots: the last time."
    return figure + p9.labs(x=x_label, y=y_label, color="Moving knot", subtitle=caption) + theme(6, 5)
