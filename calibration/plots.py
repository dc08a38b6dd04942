"""Rank plots."""

import pandas as pd
import plotnine as p9
from scipy import stats

from calibration.ranks import THINNED
from pystaneco.core.plots import BLUE, in_order, theme

BINS = 10


def rank_plot(table: pd.DataFrame, title: str) -> p9.ggplot:
    """A histogram for each parameter. A bar of uniform ranks ends in the grey band 99 times in 100."""
    fitted = table[~table["failed"]].assign(label=lambda rows: in_order(rows["label"]))
    low, high = stats.binom.interval(0.99, fitted["replicate"].nunique(), 1 / BINS)
    return (
        p9.ggplot(fitted, p9.aes("rank"))
        + p9.annotate("rect", xmin=-0.5, xmax=THINNED + 0.5, ymin=low, ymax=high, fill="#DDDDDD")
        + p9.geom_histogram(binwidth=(THINNED + 1) / BINS, boundary=-0.5, fill=BLUE, color="white", alpha=0.8)
        + p9.facet_wrap("label", ncol=4)
        + p9.labs(x=f"Rank of the truth among {THINNED} draws", y="Replicates", title=title)
        + theme(10, 0.9 + 1.15 * -(-fitted["label"].nunique() // 4))
    )
