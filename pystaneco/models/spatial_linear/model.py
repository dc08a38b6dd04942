"""The spatial linear model: its options, priors and Stan data."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.model import Model
from pystaneco.core.priors import (
    Prior,
    Priors,
    coefficient_priors,
    draw_coefficients,
    normal,
    standardised_priors,
)
from pystaneco.core.run import Run
from pystaneco.engine.base import Options, Values
from pystaneco.errors import FitWarning, InputError, warn
from pystaneco.geometry.correlation import CORRELATIONS, extent
from pystaneco.geometry.nearest import require_small_blocks, stan_blocks
from pystaneco.inputs.checks import choice, complete_rows, listing, names, whole_number
from pystaneco.inputs.coordinates import Coordinates, Coords, coordinate_columns, has_geometry
from pystaneco.inputs.formulas import Design, formula_columns, split_formula
from pystaneco.inputs.tables import TableLike, as_table
from pystaneco.models.spatial_linear.covariance import Covariance, Precision
from pystaneco.models.spatial_linear.estimate import estimate, starting_values
from pystaneco.models.spatial_linear.fit import SpatialLinearFit
from pystaneco.models.spatial_linear.sites import Layout, Sites, label_rows
from pystaneco.resources import PathLike

if TYPE_CHECKING:
    from pystaneco.models.spatial_linear.selection import Selection

MAX_EXACT_SITES = 6000

# The covariance parameters other than the groups', each at the value that removes it from the model.
_ABSENT = {"partial_sill": 0.0, "range": 1.0, "nugget": 0.0, "rotation": 0.0, "ratio": 1.0}


class SpatialLinear(Model[SpatialLinearFit]):
    """Regression with spatially correlated errors, random effects and kriging.

    Args:
        formula: Such as `"log(Pb) ~ C(year) + log(dist2road)"`.
        data: A DataFrame, a GeoDataFrame or a file's path.
        coords: One or two coordinate columns. A GeoDataFrame needs none.
        covariance: "exponential", "gaussian", "spherical", "matern32", "matern52", or None.
        random: Grouping columns for random intercepts; `"a:b"` is b within a.
        partition: A column whose levels are independent of each other, with the same parameters.
        anisotropy: Whether the range depends on direction.
        neighbours: For large surveys, how many nearest neighbours each site is conditioned on.
        fixed: Covariance parameters to hold at given values, by label.
        lonlat: Whether `coords` are longitude and latitude, to be projected to kilometres.
        missing: "drop" drops rows that lack a covariate, coordinate or group; by default they are an error.
    """

    _programs = ("spatial_linear",)
    _methods = ("nuts", "laplace", "reml", "ml")
    _warm_iterations = 70  # with so few parameters the step size settles quickly
    _working = ("gram", "log_det")

    def __init__(
        self,
        formula: str,
        data: TableLike,
        coords: Coords = None,
        covariance: str | None = "exponential",
        random: str | Sequence[str] | None = (),
        partition: str | None = None,
        anisotropy: bool = False,
        neighbours: int | None = None,
        *,
        fixed: Mapping[str, float] | None = None,
        lonlat: bool | None = None,
        missing: str = "error",
        priors: Priors = None,
        stan_file: PathLike | None = None,
        extra_data: Values | None = None,
    ) -> None:
        table = as_table(data)
        responses, terms = split_formula(formula)
        if len(responses) > 1:
            raise InputError(f"SpatialLinear takes one response, not {listing(r.name for r in responses)}.")
        self._response = responses[0]
        self._kind = _covariance_kind(covariance)
        self._anisotropy = bool(anisotropy)
        if self._kind is None and (anisotropy or neighbours is not None):
            raise InputError("anisotropy= and neighbours= need a spatial covariance.")
        self._random = {term: [term] if term in table else term.split(":") for term in names(random)}
        self._partition = list(names(partition))
        located = self._kind is not None or coords is not None or has_geometry(table)
        needed = [
            *formula_columns(terms),
            *self._partition,
            *(c for group in self._random.values() for c in group),
        ]
        self.data = complete_rows(table, [*needed, *(coordinate_columns(table, coords) if located else ())], missing)
        self._coordinates = (
            self._freeze("coordinates", lambda: Coordinates.of(self.data, coords, lonlat)) if located else None
        )
        self._neighbours = None if neighbours is None else whole_number(neighbours, "neighbours")
        self._arguments = {
            "formula": formula,
            "data": self.data,
            "coords": names(coords) or None,
            "covariance": self._kind,
            "random": names(random),
            "partition": partition,
            "anisotropy": self._anisotropy,
            "neighbours": self._neighbours,
            "fixed": dict(fixed or {}),
            "lonlat": lonlat,
        }
        self._read_rows(terms)
        self._fixed = self._check_fixed(self._arguments["fixed"])
        self._check_size()
        self._check_identified()
        cheap = sum(len(block.members) ** 3 for block in self._layout.blocks) < 200**3
        self._nuts_defaults = {"draws": 1000 if cheap else 500, "target_accept": 0.9 if cheap else 0.85}
        super().__init__(priors, stan_file, extra_data)

    def select(self, direction: str = "backward", criterion: str = "aic", **options: Any) -> "Selection":
        """Choose among the formula's terms, respecting marginality.

        `direction` is "backward", "forward" or "all" (subsets), and `criterion` is "p_value", "aic", "bic" or
        "loo". The options are `threshold` (for p-values; 0.15), `keep` (terms never dropped) and `engine`.
        """
        from pystaneco.models.spatial_linear.selection import select

        return select(self, direction, criterion, **options)

    def _read_rows(self, terms: str) -> None:
        """Take the rows that have a response, in an order that does not depend on the user's."""
        response = self._response.read(self.data)
        observed = np.flatnonzero(~np.isnan(response))
        if not len(observed):
            raise InputError(f"The response {self._response.name!r} is missing in every row.")
        columns = [
            *self._partition,
            *(c for group in self._random.values() for c in group),
            *formula_columns(terms),
        ]
        keys = [pd.factorize(self.data[column], sort=True)[0] for column in columns]
        order = np.lexsort(np.array([*keys, response, *self._points(self.data).T])[:, observed])
        self._rows = observed[order]
        self._fitted = self.data.iloc[self._rows]
        self._y = response[self._rows]
        self._design = Design(terms, self._fitted)
        if not self._design.names:
            raise InputError("The formula needs an intercept or at least one term.")
        self._x = self._design.standardise(self._design.x)
        self._least_squares = np.linalg.lstsq(self._x, self._y)[0]
        self._residual = self._y - self._x @ self._least_squares
        self._fitted_sites = self._sites(self._fitted)
        self._extent = extent(self._fitted_sites.points)

    def _points(self, table: pd.DataFrame) -> Array:
        points = np.zeros((len(table), 2))
        if self._coordinates is not None:
            points[:, : len(self._coordinates.names)] = self._coordinates.read(table)
        return points

    def _sites(self, table: pd.DataFrame) -> Sites:
        partition = label_rows(complete_rows(table, self._partition), self._fitted, self._partition)
        groups = [label_rows(table, self._fitted, columns) for columns in self._random.values()]
        points = self._points(table) if self._kind else np.zeros((len(table), 2))
        return Sites(points, partition, np.array(groups, dtype=int).reshape(-1, len(table)).T)

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._fitted_sites, self._neighbours, self._kind is not None)

    @property
    def _group_labels(self) -> list[str]:
        return [f"var({term})" for term in self._random]

    @property
    def _labels(self) -> list[str]:
        """The covariance parameters, estimated or fixed."""
        spatial = ["partial_sill", "range", *(["rotation", "ratio"] if self._anisotropy else [])]
        return [*(spatial if self._kind else []), *self._group_labels, "nugget"]

    @property
    def _estimated(self) -> list[str]:
        return [label for label in self._labels if label not in self._fixed]

    def _check_fixed(self, fixed: Mapping[str, Any]) -> dict[str, float]:
        for label, value in fixed.items():
            choice(label, self._labels, "covariance parameter")
            usable = isinstance(value, Real) and np.isfinite(float(value))
            if usable and label != "rotation":
                usable = value > 0 if label in ("range", "ratio") else value >= 0
            if not usable or (label == "ratio" and value > 1):
                raise InputError(
                    f"{label} cannot be {value!r}. Variances are 0 or more, range is above 0, and ratio is in (0, 1]."
                )
        if fixed.get("nugget") == 0 and len(self._layout.cells) < len(self._y):
            raise InputError("The nugget cannot be zero, since some rows share a place and all their groups.")
        return {label: float(value) for label, value in fixed.items()}

    def _check_size(self) -> None:
        way_out = "Pass neighbours=15 for the nearest-neighbour approximation."
        if self._neighbours or self._kind is None:
            way_out = "Lower neighbours=, or split the data with partition=."
        require_small_blocks(self._layout.blocks, MAX_EXACT_SITES, 30 + 6 * len(self._random), way_out)

    def _check_identified(self) -> None:
        self._design.refuse_names(self._labels)
        if self._kind and self._extent == 0:
            raise InputError("All rows have the same coordinates. Use covariance=None for no spatial term.")
        if self._anisotropy and self._coordinates and len(self._coordinates.names) < 2:
            raise InputError("anisotropy=True needs two coordinates.")
        for label, groups in zip(self._group_labels, self._fitted_sites.groups.T, strict=True):
            if label not in self._fixed and groups.max() == 0:
                raise InputError(f"{label} cannot be estimated from one observed level.")
            if {label, "nugget"} <= set(self._estimated) and groups.max() == len(groups) - 1:
                warn(f"Every group of {label} has one row, so only its sum with the nugget is identified.")
        for effect, term in enumerate(self._random if self._neighbours else ()):
            if self._layout.share_cut_off(effect) > 0.1:
                warn(
                    f"The groups of {term!r} reach beyond each site's neighbours, so the approximation loses part "
                    "of their effect. Raise neighbours=, or put the groups in the formula as a factor."
                )

    @property
    def _residual_sd(self) -> float:
        return float(np.sqrt(np.mean(self._residual**2))) if np.ptp(self._y) else 1.0

    def _default_priors(self) -> dict[str, Prior]:
        centre = float(self._y.mean())
        spread = float(self._y.std() if self._design.has_intercept else np.sqrt(np.mean(self._y**2))) or 1.0
        special = {
            "range": Prior("lognormal", (np.log((self._extent or 1) / 10), 1.25)),
            "rotation": normal(np.pi / 2, 3),  # uniform, once wrapped to half a turn
            "ratio": Prior("beta", (2, 1)),
        }
        variance = Prior("exponential", (0.5 / (self._residual_sd or 1) ** 2,))
        covariance = {label: special.get(label, variance) for label in self._estimated}
        return coefficient_priors(self._design, centre, 5 * spread) | covariance

    def _published_priors(self) -> dict[str, Prior]:
        """The source uses REML, which has a flat prior on the coefficients."""
        defaults = self._default_priors()
        return {name: normal(0, 1e6 * sum(map(abs, defaults[name].arguments))) for name in self._design.names}

    def _stan_data(self) -> dict[str, Any]:
        layout, priors = self._layout, self.priors
        columns = np.column_stack([self._x, self._residual])
        means = layout.averaging @ columns
        deviations = columns - means[layout.cell]
        points = layout.cells.points - layout.cells.points.mean(axis=0)
        free = [g for g, label in enumerate(self._group_labels) if label not in self._fixed]
        beta_mean, beta_sd = standardised_priors(priors, self._design)
        data = {
            "N": len(self._y),
            "C": len(means),
            "P": self._x.shape[1],
            "cell_size": layout.cell_size,
            "cell_mean": means,
            "within_cells": deviations.T @ deviations,
            "least_squares": self._least_squares,
            "knee": self._residual_sd**2 / 10,
            "to_user": self._design.to_user,
            "east": points[:, 0],
            "north": points[:, 1],
            "G": len(self._random),
            "group": layout.cells.groups + 1,
            **stan_blocks(layout.blocks),
            "correlation_kind": CORRELATIONS.index(self._kind) + 1 if self._kind else 0,
            "anisotropic": int(self._anisotropy),
            "objective": 0,
            "F": len(free),
            "estimated_group": [g + 1 for g in free],
            "fixed_variance": [self._fixed.get(label, 0.0) for label in self._group_labels],
            "prior_beta_mean": beta_mean,
            "prior_beta_sd": beta_sd,
            "prior_variance": [priors[self._group_labels[g]]._stan() for g in free],
        }
        for label, absent in _ABSENT.items():
            estimated = label in self._estimated
            data[f"estimate_{label}"] = int(estimated)
            data[f"fixed_{label}"] = self._fixed.get(label, absent)
            data[f"prior_{label}"] = priors[label]._stan() if estimated else [0.0] * 3
        return data

    def _initial_values(self) -> list[Values]:
        return starting_values(self)

    def _run(self, options: Options) -> Run:
        if not options.prior_only and np.abs(self._residual).max() <= 1e-12 * np.abs(self._y).max():
            raise InputError(f"The response {self._response.name!r} is constant, or the terms fit it exactly.")
        if options.method in ("nuts", "laplace"):
            return super()._run(options)
        if isinstance(self._given_priors, dict) and self._given_priors:
            warn(f"method={options.method!r} uses no priors. To hold a covariance parameter, pass fixed=.", FitWarning)
        return estimate(self, options)

    def _make_fit(self, run: Run) -> SpatialLinearFit:
        return SpatialLinearFit(self, run)

    def _covariance(self, values: Mapping[str, Any]) -> Covariance:
        """The covariance at these values, by label."""
        scalars = {label: float(values[label] if label in self._labels else at) for label, at in _ABSENT.items()}
        return Covariance(self._kind, group_variance=np.array([values[g] for g in self._group_labels]), **scalars)

    def _draw_prior(self, rng: np.random.Generator) -> dict[str, Any]:
        priors = self.priors
        covariance = {label: priors[label]._draw(rng) for label in self._estimated}
        return draw_coefficients(priors, self._design, rng) | covariance | self._fixed

    def _draw_response(self, parameters: dict[str, Any], rng: np.random.Generator) -> Array:
        self._check_fixed({label: parameters[label] for label in self._labels})
        layout = Layout(self._sites(self.data), self._neighbours, self._kind is not None)
        errors = Precision(layout, self._covariance(parameters)).draw(rng, 1)[:, 0]
        return self._design.matrix(self.data) @ [parameters[name] for name in self._design.names] + errors

    def _simulate(self, parameters: dict[str, Any], rng: np.random.Generator) -> pd.DataFrame:
        return self._response.write(self.data, self._draw_response(parameters, rng))

    def _prior_replicates(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([self._draw_response(self._draw_prior(rng), rng) for _ in range(count)])[..., None]

    def _responses(self, table: pd.DataFrame) -> pd.DataFrame:
        return self._response.frame(table)

    def _row_positions(self) -> Array:
        return self._points(self.data) if self._coordinates else super()._row_positions()


def _covariance_kind(name: str | None) -> str | None:
    if name is None or name == "none":
        return None
    return choice(name, CORRELATIONS, "covariance")
