"""The checked survey: its rows, their design and places, and which covariance parameters it has."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.extra_data import ExtraData
from pystaneco.core.priors import Prior
from pystaneco.errors import InputError, warn
from pystaneco.geometry.correlation import extent
from pystaneco.geometry.nearest import require_small_blocks
from pystaneco.inputs.checks import choice, complete_rows, listing, reject_rows, warn_of_misspelling
from pystaneco.inputs.coordinates import Coordinates, warn_if_far
from pystaneco.inputs.formulas import Design, Response, formula_columns
from pystaneco.models.spatial_linear.sites import Layout, Sites, label_rows, same_rows

MAX_EXACT_SITES = 6000


@dataclass(frozen=True)
class Survey:
    data: pd.DataFrame
    response: Response
    terms: str
    coordinates: Coordinates | None
    kind: str | None
    anisotropy: bool
    random: dict[str, list[str]]
    """Each random effect's columns."""
    partition: list[str]
    neighbours: int | None
    fixed: Mapping[str, Any]
    extra: ExtraData = field(default_factory=ExtraData)

    @cached_property
    def rows(self) -> Array:
        """The positions in `data` of the rows that have a response, in an order that does not depend on the user's."""
        response = self.response.read(self.data)
        observed = np.flatnonzero(~np.isnan(response))
        if not len(observed):
            raise InputError(f"The response {self.response.name!r} is missing in every row.")
        columns = [*self.partition, *self.group_columns, *formula_columns(self.terms)]
        keys = [pd.factorize(self.data[column], sort=True)[0] for column in columns]
        return observed[np.lexsort(np.array([*keys, response, *self.points(self.data).T])[:, observed])]

    @cached_property
    def fitted(self) -> pd.DataFrame:
        return self.data.iloc[self.rows]

    @cached_property
    def y(self) -> Array:
        return self.response.read(self.fitted)

    @cached_property
    def design(self) -> Design:
        design = Design(self.terms, self.fitted)
        if not design.names:
            raise InputError("The formula needs an intercept or at least one term.")
        return design

    @cached_property
    def x(self) -> Array:
        """The standardised design."""
        return self.design.standardise(self.design.x)

    @cached_property
    def least_squares(self) -> Array:
        return np.linalg.lstsq(self.x, self.y)[0]

    @cached_property
    def residual(self) -> Array:
        return self.y - self.x @ self.least_squares

    @property
    def variance(self) -> float:
        """The variance about the least-squares fit, which sets the scale of priors and starts."""
        return float(np.ptp(self.y) and np.mean(self.residual**2)) or 1.0

    @cached_property
    def sites(self) -> Sites:
        return self.locate(self.fitted)

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.sites, self.neighbours, self.kind is not None)

    @property
    def group_columns(self) -> list[str]:
        return [column for columns in self.random.values() for column in columns]

    @property
    def group_labels(self) -> list[str]:
        return [f"var({term})" for term in self.random]

    @property
    def labels(self) -> list[str]:
        """The covariance parameters, estimated or fixed."""
        spatial = ["partial_sill", "range", *(["rotation", "ratio"] if self.anisotropy else [])]
        return [*(spatial if self.kind else []), *self.group_labels, "nugget"]

    @property
    def estimated(self) -> list[str]:
        return [label for label in self.labels if label not in self.fixed]

    def points(self, table: pd.DataFrame) -> Array:
        points = np.zeros((len(table), 2))
        if self.coordinates is not None:
            points[:, : len(self.coordinates.names)] = self.coordinates.read(table)
        return points

    def locate(self, table: pd.DataFrame) -> Sites:
        partition = label_rows(complete_rows(table, self.partition), self.fitted, self.partition)
        groups = np.array([label_rows(table, self.fitted, columns) for columns in self.random.values()], dtype=int)
        points = self.points(table) if self.kind else np.zeros((len(table), 2))
        return Sites(points, partition, groups.reshape(-1, len(table)).T, self.extra.read(table))

    def new_design(self, new: pd.DataFrame) -> Array:
        return self.design.standardise(self.design.matrix(new))

    def new_sites(self, new: pd.DataFrame) -> Sites:
        sites = self.locate(new)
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
        return same_rows(sites.points, sites.partition, sites.groups) if linked else np.arange(len(sites))

    def _repeats(self) -> tuple[str, int]:
        """A sentence that names rows which repeat others, if any do; and if they leave the nugget nothing else to
        explain, the degrees of freedom with which they say that it is zero."""
        first, own = self.replicates, np.arange(len(self.y))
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

    def check_values(self, values: Mapping[str, Any]) -> None:
        for label, value in values.items():
            choice(label, self.labels, "covariance parameter")
            usable = isinstance(value, Real) and np.isfinite(float(value))
            if usable and label != "rotation":
                usable = value > 0 if label in ("range", "ratio") else value >= 0
            if not usable or (label == "ratio" and value > 1):
                raise InputError(
                    f"{label} cannot be {value!r}. Variances are 0 or more, range is above 0, and ratio is in (0, 1]."
                )
        if values.get("nugget") == 0:
            shared = np.isin(np.arange(len(self.data)), self.rows[np.bincount(self.replicates)[self.replicates] > 1])
            problem = "The nugget cannot be zero, since a place and all its groups are repeated"
            reject_rows(self.data, shared, problem, "Keep one row of each, or estimate the nugget.")

    def check(self) -> None:
        """Refuse a survey that is too large to fit, or that cannot identify its parameters."""
        self.check_values(self.fixed)
        way_out = "Pass neighbours=15 for the nearest-neighbour approximation."
        if self.neighbours or self.kind is None:
            way_out = "Lower neighbours=, or split the data with partition=."
        require_small_blocks(self.layout.blocks, MAX_EXACT_SITES, 30 + 6 * len(self.random), way_out)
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
