"""Values that lie far from all the others, and are likelier to be slips than data."""

from functools import reduce

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.errors import warn
from pystaneco.inputs.checks import listing, numbers, reject_rows

_MOST_STRAYS = 3
_FEWEST_ROWS = 15
_WIDEST_EXPOSURES = 1e8  # a hamlet's population beside a continent's is within it
_LEAST_RATIO = 8


def _above_a_gap(values: Array, least_gap: float, spreads: float) -> Array:
    """The positions of the few greatest values, if a gap of so many standard deviations parts them from the rest."""
    order = np.argsort(values)[: np.isfinite(values).sum()]
    for count in range(min(_MOST_STRAYS, len(order) // _FEWEST_ROWS), 0, -1):
        rest = values[order[:-count]]
        if values[order[-count]] - rest[-1] > max(least_gap, spreads * rest.std()) and np.ptp(rest):
            return order[-count:]
    return order[:0]


def huge_amounts(name: str, rows: pd.Index, amounts: Array, effort: Array) -> list[str]:
    """A problem that names any count or catch that dwarfs all others, both in itself and for its effort."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = [np.where(amounts > 0, np.log(each), np.nan) for each in (amounts, amounts / effort)]
    found = reduce(np.intersect1d, [_above_a_gap(each, np.log(_LEAST_RATIO), 2) for each in logs])
    return _problem(name, rows, amounts, found)


def wild_values(name: str, rows: pd.Index, values: Array, residuals: Array) -> list[str]:
    """The same for a measurement that lies far to either side, both in itself and in its residual."""
    sides = [
        np.intersect1d(_above_a_gap(sign * values, 0, 6), _above_a_gap(sign * residuals, 0, 6)) for sign in (1, -1)
    ]
    return _problem(name, rows, values, np.concatenate(sides))


def _problem(name: str, rows: pd.Index, values: Array, found: Array) -> list[str]:
    if not len(found):
        return []
    others = np.delete(values, found)
    return [
        f"The response {name!r} is {listing(float(f'{value:.5g}') for value in values[found])} in "
        f"row{'s' * (len(found) > 1)} {listing(rows[found])}, while all others lie from {np.nanmin(others):.4g} to "
        f"{np.nanmax(others):.4g}. So wild a value can decide the variances and the totals. Check it, and fit again "
        "without it to see what it moves."
    ]


def warn_of_stray_times(table: pd.DataFrame, column: str, times: Array, least_gap: float = 0) -> None:
    """Name the rows of the first or last few times, if a gap of twice the span of the others lies between."""
    distinct = np.unique(times)
    for sign in (1, -1):
        ordered = np.sort(sign * distinct)
        for count in range(1, 1 + min(_MOST_STRAYS, len(ordered) // 5)):
            rest = ordered[:-count]
            stray = sign * times > rest[-1]
            if ordered[-count] - rest[-1] > max(least_gap, 2 * np.ptp(rest)) and stray.mean() < 0.1:
                warn(
                    f"Column {column!r} is {listing(table[column][stray].astype(str).unique(), 3)} in "
                    f"row{'s' * int(stray.sum() > 1)} {listing(table.index[stray])}, which is far from all the other "
                    "times. The model must span the gap. Correct a mistyped year, or drop those rows."
                )
                break


def read_exposure(table: pd.DataFrame, column: str | None, fault: str = "zero or negative") -> Array:
    if column is None:
        return np.ones(len(table))
    exposure = numbers(table, column)
    advice = "Give it unlogged, and leave out rows with no effort."
    reject_rows(table, exposure <= 0, f"The exposure {column!r} is {fault}", advice)
    return exposure


def warn_of_wide_exposures(table: pd.DataFrame, column: str | None) -> None:
    exposure = read_exposure(table, column)
    if (orders := np.ptp(np.log10(exposure))) > np.log10(_WIDEST_EXPOSURES):
        warn(
            f"The exposure {column!r} runs from {exposure.min():.2g} to {exposure.max():.2g}, over {orders:.0f} orders "
            "of magnitude. The response is taken to be proportional to it, so the largest exposures will decide the "
            "fit. Give the effort itself, in one unit: its logarithm is taken for you."
        )
