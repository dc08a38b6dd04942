"""Arrays to tables: predictions, fields, the index, residuals and checks."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import expit

from pystaneco.arrays import Array
from pystaneco.core.summaries import COLUMNS, by_response, summarise_draws
from pystaneco.errors import InputError, warn
from pystaneco.inputs.checks import numbers, positive, reject_rows
from pystaneco.inputs.coordinates import has_geometry
from pystaneco.models.spatial_glm import families
from pystaneco.models.spatial_glm.data import Rows, Survey
from pystaneco.models.spatial_glm.outputs import DRAWS, MEANS, Equations
from pystaneco.models.spatial_glm.places import OnGraph, OnMesh
from pystaneco.models.spatial_glm.waves import side_at

_NODES = 21  # of Gauss-Hermite quadrature
TOO_COARSE, COARSE = 1.5, 3
"""Ranges, in sides of the mesh's triangles, for a problem (four draws in five are shorter) and a remark (half are)."""


def part_names(survey: Survey) -> list[str]:
    return [prefix.rstrip(":") for prefix in survey.family.parts]


def by_part(equations: Equations, rows: Rows, name: str, level: float, index: pd.Index) -> pd.DataFrame:
    """The summary of an output that each predictor has."""
    names = part_names(equations.survey)
    tables = np.empty((len(names), len(rows), len(COLUMNS)))
    for at, block in equations.blocks(rows, MEANS, [name]):
        tables[:, at] = [summarise_draws(block[name][:, part], level) for part in range(len(names))]
    return by_response({part: pd.DataFrame(table, index, COLUMNS) for part, table in zip(names, tables, strict=True)})


def means(equations: Equations, rows: Rows, level: float) -> Array:
    table = np.empty((len(rows), len(COLUMNS)))
    for at, block in equations.blocks(rows, MEANS, ["row_mean"]):
        table[at] = summarise_draws(block["row_mean"], level)
    return table


def observations(equations: Equations, rows: Rows, level: float, shipped: bool, rng: np.random.Generator) -> Array:
    """New observations. With the shipped program, every row is drawn from the same random numbers."""
    table, family, state = np.empty((len(rows), len(COLUMNS))), equations.survey.family, rng.bit_generator.state
    given = {name: equations.outputs.parameters[name][:, 0] for name in family.parameters}

    def drawn(links: Array, trials: int) -> Array:
        rng.bit_generator.state = state
        return families.draw(family, links, trials, given, rng)

    for at, block in equations.blocks(rows, MEANS, ["row_mean", "row_link"]):
        if shipped:
            draws = np.array([drawn(*row) for row in zip(block["row_link"].T, rows.trials[at], strict=True)], float).T
        else:
            draws = equations.whole(rows[at], DRAWS, "row_draw", rng)
        table[at] = summarise_draws(draws, level)
        if family.counted:
            table[at, 2:] = np.round(table[at, 2:])
        table[at, 0] = block["row_mean"].mean(axis=0)
    return table


def cell_areas(grid: pd.DataFrame, area: float | str) -> Array:
    if not isinstance(area, str):
        return np.full(len(grid), positive(area, "area"))
    reject_rows(grid, (values := numbers(grid, area)) < 0, f"The area {area!r} is negative")
    return values


def totals(equations: Equations, rows: Rows, areas: Array) -> tuple[Array, Array]:
    """The rows' steps, and the sum of mean times area in each, as (draw, step)."""
    steps, position = np.unique(rows.step, return_inverse=True)
    total = np.zeros((equations.outputs.count, len(steps)))
    for at, block in equations.blocks(rows, MEANS, ["row_mean", "row_link"]):
        mean = block["row_mean"] * _averaging_factor(equations, rows[at], block["row_link"])
        total += mean @ (areas[at, None] * (position[at, None] == np.arange(len(steps))))
    return steps, total


def _averaging_factor(equations: Equations, rows: Rows, links: Array) -> Array | float:
    """How much greater a row's mean is when averaged over its unnamed groups' effects, than with those at zero."""
    weights, family = rows.group_weight * (rows.group < 0), equations.survey.family
    if not weights.any() or family.link == "identity":
        return 1.0
    sds = equations.outputs.parameters["group_sd"].reshape(len(links), len(family.parts), -1)
    variances, factor = sds**2 @ (weights**2).T, 1.0
    nodes, shares = np.polynomial.hermite_e.hermegauss(_NODES)
    for part in range(len(family.parts)):
        link, variance = links[:, part], variances[:, part]
        if family.inverse(part) is np.exp:
            factor = factor * np.exp(variance / 2)
        else:
            averaged = sum(
                share * expit(link + node * np.sqrt(variance)) for node, share in zip(nodes, shares, strict=True)
            )
            factor = factor * averaged / shares.sum() / np.maximum(expit(link), 1e-300)
    return factor


def warn_of_stacked_cells(survey: Survey, grid: pd.DataFrame) -> None:
    """A grid that lists its cells once for each year, under a column that is not the model's time, is summed whole."""
    time = survey.times.name if survey.times else None
    located = survey.coordinates is not None and (has_geometry(grid) or set(survey.coordinates.names) <= set(grid))
    plain = pd.DataFrame(grid).select_dtypes(exclude="geometry") if has_geometry(grid) else grid
    for column in plain.columns.drop(time, errors="ignore"):
        counts = plain[column].value_counts()
        if not 1 < len(counts) <= len(grid) / 4 or counts.nunique() > 1:
            continue
        if located and survey.coordinates:
            cells = pd.DataFrame(survey.coordinates.raw(grid)).assign(time=np.asarray(grid.get(time, 0)))
        else:
            cells = plain.drop(columns=column).reset_index(drop=True)
        distinct = len(cells.drop_duplicates())
        if (
            cells.shape[1]
            and distinct == counts.iloc[0]
            and not cells.assign(own=plain[column].to_numpy()).duplicated().any()
        ):
            if not located and column not in survey.terms.design.levels:
                continue
            remedy = f"rename it {time!r}" if time else f'fit with time={column!r}, over_time="off"'
            warn(
                f"The grid has the same {distinct:,} cells for each of {len(counts)} values of {column!r}, and the "
                f"index is the sum over them all. If {column!r} holds the periods, {remedy}."
            )
            return


def auc(equations: Equations, rows: Rows, by_mean: bool) -> float:
    """The chance that a presence is ranked above an absence. A binomial row counts once for each trial.

    Rows are ranked by their first predictor; or `by_mean`, which has whatever an edit did after the predictor.
    """
    family, rows = equations.survey.family, rows[~np.isnan(rows.y)]
    if not family.has_zeros:
        raise InputError(f"AUC needs presences and absences, and a {family.name} response has no zeros.")
    hits = rows.y if family.name == "binomial" else 1.0 * (rows.y > 0)
    if not hits.any() or not (misses := rows.trials - hits).any():
        raise InputError("AUC needs both presences and absences in these rows.")
    score = np.empty(len(rows))
    for at, block in equations.blocks(rows, MEANS, ["row_link", "row_mean"]):
        chances = block["row_mean"] / np.maximum(rows.trials[at], 1) if by_mean else expit(block["row_link"][:, 0])
        score[at] = chances.mean(axis=0)
    rank = np.unique(score, return_inverse=True)[1]
    hits, misses = np.bincount(rank, hits), np.bincount(rank, misses)
    return float(hits @ (np.cumsum(misses) - misses / 2) / (hits.sum() * misses.sum()))


def mesh_checks(survey: Survey, parameters: Mapping[str, Array]) -> tuple[list[str], list[str]]:
    """Problems and remarks about the mesh or the graph."""
    if isinstance(survey.places, OnGraph):
        return [], [f"The graph has {survey.places.graph.size:,} areas; {survey.places.graph.describe()}."]
    if not isinstance(survey.places, OnMesh):
        return [], []
    side = side_at(survey.places.mesh, survey.fitted.node[survey.observed])
    reach, most = min(tuple(np.quantile(parameters[f"{at}matern_range"], [0.5, 0.8])) for at in survey.family.parts)
    found = f"The range, about {reach:.3g}, is {reach / side:.1f} times the side of the mesh's triangles"
    if most < TOO_COARSE * side:
        advice = f"Give a finer one, such as mesh={float(f'{side / 1.5:.2g}'):g}, or fit the places as random=."
        return [f"{found}, so the mesh is too coarse for the field. {advice}"], []
    return [], [f"{found}. A finer mesh= may move it and the sills."] if reach < COARSE * side else []
