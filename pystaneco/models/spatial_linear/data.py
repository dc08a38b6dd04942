"""The checked survey: its rows, their design and places, and which covariance parameters it has."""

from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pystaneco.arrays import Array
from pystaneco.core.extra_data import ExtraData
from pystaneco.core.priors import Prior
from pystaneco.errors import InputError, warn
from pystaneco.families.regression.groups import RandomEffect
from pystaneco.families.regression.terms import Smooth, Terms, split_terms, term_columns
from pystaneco.geometry.correlation import extent
from pystaneco.geometry.nearest import require_small_blocks
from pystaneco.inputs.censoring import CensoredResponse
from pystaneco.inputs.checks import choice, complete_rows, listing, reject_rows, warn_of_misspelling
from pystaneco.inputs.coordinates import Coordinates, warn_if_far
from pystaneco.inputs.formulas import EVERY_TERM, Design, Response, check_rank, formula_columns
from pystaneco.models.spatial_linear import censored
from pystaneco.models.spatial_linear.areas import Areas
from pystaneco.models.spatial_linear.covariances import ON_A_LINE, SHAPES
from pystaneco.models.spatial_linear.sites import Layout, Sites, label_rows, same_rows

MAX_EXACT_SITES = 6000
MAX_CENSORED = 2000


def columns_of(terms: str) -> list[str]:
    """The columns that the right of a formula reads."""
    return term_columns(terms, ("s",)) if split_terms(terms, ("s",))[1] else formula_columns(terms)


@dataclass(frozen=True)
class Survey:
    data: pd.DataFrame
    response: Response
    terms: str
    coordinates: Coordinates | None
    kind: str | None
    anisotropy: bool
    random: dict[str, RandomEffect]
    partition: list[str]
    neighbours: int | None
    fixed: Mapping[str, Any]
    has_nugget: bool
    areas: Areas | None
    freeze: Callable[[str, Callable[[], Any]], Any]
    apart: Container[str] = EVERY_TERM
    extra: ExtraData = field(default_factory=ExtraData)
    row_cells: bool = False
    """Whether each row is a cell of its own, even where rows are replicates."""

    @cached_property
    def rows(self) -> Array:
        """The positions in `data` of the rows that have a response, in an order that does not depend on the user's."""
        response = self.response.read(self.data)
        observed = np.flatnonzero(~np.isnan(response))
        if not len(observed):
            raise InputError(f"The response {self.response.name!r} is missing in every row.")
        columns = [*self.partition, *self.group_columns, *columns_of(self.terms)]
        keys = [pd.factorize(self.data[column], sort=True)[0] for column in columns]
        return observed[
            np.lexsort(np.array([*keys, self.sides_of(self.data), response, *self.points(self.data).T])[:, observed])
        ]

    @cached_property
    def fitted(self) -> pd.DataFrame:
        return self.data.iloc[self.rows]

    @cached_property
    def y(self) -> Array:
        return self.response.read(self.fitted)

    @property
    def censored(self) -> bool:
        return isinstance(self.response, CensoredResponse)

    def sides_of(self, table: pd.DataFrame) -> Array:
        """1 where the response holds a limit that its value is below, -1 where it is above, and 0 elsewhere."""
        return self.response.sides(table) if isinstance(self.response, CensoredResponse) else np.zeros(len(table), int)

    @cached_property
    def sides(self) -> Array:
        return self.sides_of(self.fitted)

    @cached_property
    def censored_rows(self) -> Array:
        """Their positions among the fitted rows, in Stan's order."""
        if not self.censored:
            return np.zeros(0, int)
        return np.concatenate([block.own[self.sides[block.own] != 0] for block in self.layout.blocks])

    @cached_property
    def smoothed(self) -> Terms | None:
        """The terms, if any is a smooth."""
        special = split_terms(self.terms, ("s",))[1]
        return Terms(self.terms, ("s",), self.fitted, self.rows, self.freeze, self.apart) if special else None

    @property
    def smooths(self) -> list[Smooth]:
        return self.smoothed.smooths if self.smoothed else []

    @cached_property
    def design(self) -> Design:
        design = self.smoothed.design if self.smoothed else Design(self.terms, self.fitted, self.apart)
        if not design.names:
            raise InputError("The formula needs an intercept or at least one term.")
        return design

    def bends(self, table: pd.DataFrame) -> Array:
        """The smooths' columns beyond their straight lines, which follow the design's."""
        return self.smoothed.bases(table) if self.smoothed else np.empty((len(table), 0))

    @property
    def bend_count(self) -> int:
        return len(self.smoothed.spread) if self.smoothed else 0

    def bend_spreads(self, values: Mapping[str, float]) -> Array:
        """The prior standard deviations of the bends' coefficients."""
        spreads = [each.spline.spread * np.sqrt(values[f"var({each.name})"]) for each in self.smooths]
        return np.concatenate([np.empty(0), *spreads])

    @cached_property
    def x(self) -> Array:
        """The standardised design, and then the bends."""
        return np.hstack([self.design.standardise(self.design.x), self.bends(self.fitted)])

    @property
    def to_user(self) -> Array:
        return block_diag(self.design.to_user, np.eye(self.bend_count))

    @cached_property
    def _first_fit(self) -> tuple[Array, Array, float]:
        x = self.x[:, : len(self.design.names)]
        y, variance = censored.guess(x, self.y, self.sides) if self.sides.any() else (self.y, 0)
        coefficients = np.linalg.lstsq(x, y)[0]
        variance = variance or float(np.ptp(y) and np.mean((y - x @ coefficients) ** 2)) or 1.0
        return y, np.append(coefficients, np.zeros(self.bend_count)), variance

    @property
    def guessed(self) -> Array:
        """The responses, with a first guess in place of each limit."""
        return self._first_fit[0]

    @property
    def least_squares(self) -> Array:
        return self._first_fit[1]

    @cached_property
    def residual(self) -> Array:
        return self.y - self.x @ self.least_squares

    @property
    def variance(self) -> float:
        """The variance about the least-squares fit, which sets the scale of priors and starts."""
        return self._first_fit[2]

    def unit(self, label: str) -> float:
        """The value at which a variance parameter would account for about that much."""
        if label in self.group_labels:
            return self.variance / (np.mean(self.sites.weights[:, self.group_labels.index(label)] ** 2) or 1)
        conditional = label == "partial_sill" and self.areas and self.kind == "car"
        return self.variance * (self.areas.graph.degrees.mean() if self.areas and conditional else 1)

    @cached_property
    def sites(self) -> Sites:
        return self.locate(self.fitted)

    @cached_property
    def layout(self) -> Layout:
        return Layout(
            self.sites,
            self.neighbours,
            self.kind is not None,
            self.sides != 0 if self.censored else None,
            self.row_cells,
        )

    @property
    def group_columns(self) -> list[str]:
        return [column for effect in self.random.values() for column in effect.groups]

    @property
    def needed_columns(self) -> list[str]:
        """Those that a prediction cannot do without, besides its place."""
        slopes = [column for effect in self.random.values() if effect.slope for column in effect.slope.columns]
        return list(dict.fromkeys([*self.design.columns, *slopes, *self.partition, *self.extra.columns()]))

    @property
    def group_labels(self) -> list[str]:
        return [f"var({term})" for term in self.random]

    @property
    def effect_labels(self) -> list[str]:
        """The variances of the random effects, and then of the smooths."""
        return [*self.group_labels, *(f"var({each.name})" for each in self.smooths)]

    @property
    def shape(self) -> str | None:
        """The label of the correlation's further parameter, if it has one."""
        return SHAPES[self.kind][0] if self.kind in SHAPES else None

    @cached_property
    def labels(self) -> list[str]:
        """The covariance parameters, estimated or fixed."""
        if self.areas:
            islands = self.areas.islands[self.rows].any() or "island_variance" in self.fixed
            spatial = ["partial_sill", "autocorrelation", *["island_variance"] * bool(islands)]
        else:
            spatial = ["partial_sill", "range", *filter(None, [self.shape]), *["rotation", "ratio"] * self.anisotropy]
        return [*(spatial if self.kind else []), *self.effect_labels, *["nugget"] * self.has_nugget]

    @property
    def estimated(self) -> list[str]:
        return [label for label in self.labels if label not in self.fixed]

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The parameters that have two limits. Of the others, all but the rotation are positive."""
        shapes = {label: (low, high) for label, low, high in SHAPES.values()}
        known = {"ratio": (0.0, 1.0), "autocorrelation": (-1.0, 1.0)} | shapes
        return {label: known[label] for label in self.labels if label in known}

    @property
    def variances(self) -> list[str]:
        return [label for label in self.labels if label not in ("range", "rotation", *self.bounds)]

    def points(self, table: pd.DataFrame) -> Array:
        points = np.zeros((len(table), 2))
        if self.coordinates is not None:
            points[:, : len(self.coordinates.names)] = self.coordinates.read(table)
        return points

    def locate(self, table: pd.DataFrame) -> Sites:
        partition = label_rows(complete_rows(table, self.partition), self.fitted, self.partition)
        effects = self.random.values()
        groups = np.array([label_rows(table, self.fitted, list(effect.groups)) for effect in effects], dtype=int)
        weights = np.reshape([effect.weights(table) for effect in effects], (-1, len(table))).T
        if self.areas:
            points = np.outer(self.areas.nodes(table), [1, 0])
        else:
            points = self.points(table) if self.kind else np.zeros((len(table), 2))
        return Sites(points, partition, groups.reshape(-1, len(table)).T, weights, self.extra.read(table))

    def new_design(self, new: pd.DataFrame) -> Array:
        return np.hstack([self.design.standardise(self.design.matrix(new)), self.bends(new)])

    def new_sites(self, new: pd.DataFrame) -> Sites:
        sites = self.locate(new)
        if not self.areas:
            warn_if_far(sites.points, self.sites.points)
        warn_of_misspelling(new, self.group_columns, self.data.columns, "every row is a new group")
        if (unseen := np.sum(sites.partition > self.sites.partition.max())) > 0:
            warn(f"{unseen:,} rows are in a partition that was not fitted, so only the trend predicts them.")
        return sites

    @cached_property
    def replicates(self) -> Array:
        """For each row, the first that differs from it by the nugget alone; itself, if all rows are independent."""
        sites = self.sites
        linked = self.kind or self.random
        return (
            same_rows(sites.points, sites.partition, sites.groups, sites.weights) if linked else np.arange(len(sites))
        )

    def _repeats(self) -> tuple[str, int]:
        """A sentence that names rows which repeat others, if any do; and if they leave the nugget nothing else to
        explain, the degrees of freedom with which they say that it is zero."""
        own = np.arange(len(self.y))
        first = same_rows(self.replicates, np.where(self.sides, own, -1))  # equal limits are not equal values
        if not (later := first != own).any():
            return "", 0
        x, residual = (values[later] - values[first[later]] for values in (self.x, self.residual))
        left, sizes, _ = np.linalg.svd(x, full_matrices=False)
        left = left[:, sizes > 1e-10]
        exact = np.abs(residual - left @ (left.T @ residual)).max() <= 1e-9 * np.sqrt(self.variance)
        freedom = int(exact) * (len(left) - left.shape[1])
        first = first if freedom else same_rows(first, self.x, self.y)
        pairs = np.sort(np.column_stack([self.rows, self.rows[first]])[first != own])
        earlier, copies = (listing(self.data.index[rows]) for rows in pairs[np.argsort(pairs[:, 1])].T)
        start = f"Rows {copies} repeat rows {earlier}" if len(pairs) > 1 else f"Row {copies} repeats row {earlier}"
        return f"{start} in place, groups and response." if len(pairs) else "", freedom

    def check_fit(self, priors: Mapping[str, Prior], edited: bool) -> tuple[list[str], list[str]]:
        """Refuse responses that leave a fit no peak, and give the problems and remarks on those that leave one."""
        if np.abs(self.residual).max() <= 1e-12 * np.abs(self.y).max():
            raise InputError(f"The response {self.response.name!r} is constant, or the terms fit it exactly.")
        repeats, freedom = self._repeats()
        advice = "If they were entered twice, remove them with data.drop_duplicates()."
        family = priors["nugget"].family if "nugget" in priors else None
        if not freedom or "nugget" in self.fixed or family in ("lognormal", "inv_gamma"):
            return [], [f"{repeats} {advice}"] if repeats else []
        problem = (
            f"{repeats} No replicates differ, so the likelihood grows without limit as the nugget goes to zero. "
            f"{advice} If they agree by rounding, give the measurements' variance as fixed={{'nugget': ...}}."
        )
        if freedom > 1 and not edited:  # one pair leaves a proper posterior, and usually a local peak
            raise InputError(problem)
        return [problem], []

    def not_continuous(self) -> list[str]:
        """A remark, if the response looks like presences, or like counts or catches with many zeros."""
        if self.y.min() != 0 or np.mean(self.y == 0) < 0.2:
            return []
        family = (
            "binomial" if np.isin(self.y, (0, 1)).all() else "tweedie" if (self.y % 1).any() else "negative_binomial"
        )
        found = f"{np.mean(self.y == 0):.0%} of {self.response.name!r} is zero, which a normal model cannot give."
        return [f'{found} SpatialGLM with family="{family}" can.']

    def one_sided(self) -> list[str]:
        """The problem, if some terms are seen in censored rows alone."""
        try:
            check_rank(self.design.x[self.sides == 0], self.design.names)
        except InputError as error:
            return [
                "The measured rows alone cannot estimate every term, so some rest on limits and on their priors. "
                + str(error).removesuffix(" Remove one of them.")
            ]
        return []

    def check_values(self, values: Mapping[str, Any]) -> None:
        for label, value in values.items():
            choice(label, self.labels, "covariance parameter")
            usable = isinstance(value, Real) and np.isfinite(float(value))
            if usable and label != "rotation":
                low, high = self.bounds.get(label, (0, np.inf))
                inverted = self.areas or label in self.effect_labels[len(self.random) :]
                ends = (0,) if inverted or label in ("range", "ratio") else ()
                usable = low <= value <= high and value not in ((-1, 1) if label == "autocorrelation" else ends)
            if not usable:
                limits = "".join(f" {name} is from {a:g} to {b:g}." for name, (a, b) in self.bounds.items())
                raise InputError(
                    f"{label} cannot be {value!r}. Variances are 0 or more, and above 0 for a smooth or an areal "
                    f"model. range is above 0.{limits}"
                )
        if values.get("nugget") == 0:
            shared = np.isin(np.arange(len(self.data)), self.rows[np.bincount(self.replicates)[self.replicates] > 1])
            problem = "The nugget cannot be zero, since a place and all its groups are repeated"
            reject_rows(self.data, shared, problem, "Keep one row of each, or estimate the nugget.")

    @property
    def copies(self) -> int:
        """About how many copies of each block's matrix the embedded engine holds."""
        return 30 + 6 * len(self.random) + (400 if self.anisotropy else 200) * (self.kind == "matern")

    def require_room(self, copies: int | None = None) -> None:
        """Refuse blocks that are too large, or too many for the memory."""
        way_out = "Pass neighbours=15 for the nearest-neighbour approximation."
        if self.areas or self.kind is None:
            way_out = "Split the data with partition=."
        elif self.neighbours:
            way_out = "Lower neighbours=, or use REML and hold any parameter that is on its boundary with fixed=."
        require_small_blocks(self.layout.blocks, MAX_EXACT_SITES, copies or self.copies, way_out)

    def check(self) -> None:
        """Refuse a survey that is too large to fit, or that cannot identify its parameters."""
        self.check_values(self.fixed)
        self.require_room(5 if self.areas or self.neighbours else None)
        if self.kind in ON_A_LINE and np.linalg.matrix_rank(self.sites.points - self.sites.points[0]) > 1:
            raise InputError(f"The {self.kind} covariance is valid only along a line. Give one coordinate.")
        if self.sides.all():
            raise InputError(f"Every value of {self.response.name!r} is censored, which leaves nothing to fit.")
        if len(self.censored_rows) > MAX_CENSORED:
            raise InputError(
                f"{len(self.censored_rows):,} censored values are too many to sample (the limit is {MAX_CENSORED:,}). "
                "Fit part of the data at a time."
            )
        self.design.refuse_names(self.labels)
        if self.kind and extent(self.sites.points) == 0:
            raise InputError("All rows have the same coordinates. Use covariance=None for no spatial term.")
        if self.anisotropy and self.coordinates and len(self.coordinates.names) < 2:
            raise InputError("anisotropy=True needs two coordinates.")
        for label, groups in zip(self.group_labels, self.sites.groups.T, strict=True):
            if label not in self.fixed and groups.max() == 0:
                raise InputError(f"{label} cannot be estimated from one observed level.")
            if {label, "nugget"} <= set(self.estimated) and groups.max() == len(groups) - 1:
                warn(f"Every group of {label} has one row, so only its sum with the nugget is identified.")
        for effect, term in enumerate(self.random if self.neighbours else ()):
            if self.layout.share_cut_off(effect) > 0.1:
                warn(
                    f"The groups of {term!r} reach beyond each site's neighbours, so the approximation loses part "
                    "of their effect. Raise neighbours=, or put the groups in the formula as a factor."
                )
