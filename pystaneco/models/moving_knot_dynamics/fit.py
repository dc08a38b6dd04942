"""A fitted moving-knot model."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.fit import Dimensions, Plotters
from pystaneco.core.summaries import labelled
from pystaneco.families.fields.propagator import PropagatorFit
from pystaneco.families.fields.smoothed import SmoothedField
from pystaneco.inputs.checks import checks_keywords, choice
from pystaneco.models.moving_knot_dynamics.tracks import relabel

if TYPE_CHECKING:
    from pystaneco.models.moving_knot_dynamics.model import MovingKnotDynamics  # noqa: F401

_CHECKED_VALUES = 2000
_CHECKED_DRAWS = 10  # of each chain


class MovingKnotDynamicsFit(PropagatorFit["MovingKnotDynamics"]):
    """Gives `field()`, `forecast(steps)`, `knots()` and `propagator()`. The summary has the `spectral_radius`."""

    @checks_keywords
    def knots(self, kind: str = "moving") -> pd.DataFrame:
        """Each moving `knot`'s mean position at each time; or, with `kind="fixed"`, the fixed knots.

        `sd` is the root mean square distance of the draws from that position. The knots are exchangeable, so
        each draw's are numbered to match the others'.
        """
        model = self.model
        if choice(kind, ("moving", "fixed"), "kind of knot") == "fixed":
            return pd.DataFrame({"knot": np.arange(len(model._fixed)) + 1, **self._user_columns(model._fixed)})
        tracks = relabel(self._tracks)
        step, knot = np.indices(tracks.shape[1:3]).reshape(2, -1)
        return pd.DataFrame(
            {
                model._times.name: model._times.labels(step),
                "knot": knot + 1,
                **self._user_columns(tracks.mean(axis=0).reshape(-1, model._axes)),
                "sd": model._extent * np.sqrt(tracks.var(axis=0).sum(axis=-1)).ravel(),
            }
        )

    def _user_columns(self, scaled: Array) -> dict[str, Array]:
        return self.model._coordinates.columns(self.model._middle + self.model._extent * scaled)

    @cached_property
    def _tracks(self) -> Array:
        """Scaled positions, (draw, time, knot, axis)."""
        shape = (self._draw_count, self.model._times.count, self.model._moving, self.model._axes)
        return self._draws("knot").reshape(shape) if self.model._moving else np.zeros(shape)

    def _parameters(self) -> dict[str, Array]:
        draws = self._run.draws
        parameters = {"mean": draws["field_mean"]}
        parameters |= {name: draws[name] for name in ("observation_variance", "process_variance", "process_range")}
        for name in ("persistence", "knot_variance", "knot_persistence", "knot_radius"):
            if name in self.model.priors:
                parameters[name] = draws[name][..., 0]
        if self.model._walks:
            parameters |= labelled(self.model._walks, draws["walk_variance"])
        if self.model._drifts:
            parameters |= labelled(self.model._drifts, draws["drift"])
        return parameters | {"spectral_radius": np.maximum(self._spectral_radii, parameters.get("knot_persistence", 0))}

    def _dimensions(self) -> Dimensions:
        axes = {"axis": self.model._coordinates.names}
        return {
            "deviation": {"entry": None},
            "walk_variance": axes,
            "drift": axes,
            "knot": {"time_and_knot": None} | axes,
        }

    def _field(self, draw: int) -> SmoothedField:
        model, values, track = self.model, self._variables(draw) | self._values(draw), self._tracks[draw]

        def basis(step: int, located: Array) -> Array:
            """Beyond the data the knots walk on, by steps that are the same whatever is asked for."""
            ahead = step + 1 - len(track)
            knots = model._walk(values, track[-1], ahead, self._rng(f"walk {draw}"))[-1] if ahead > 0 else track[step]
            return model._basis(values, knots, located)

        noise, mean = self._noise_variance(draw), float(values["mean"])
        return SmoothedField(model._state_space(values), self._observations, noise, mean, basis)

    def _problems(self) -> list[str]:
        problems = super()._problems()
        if self._disputed_share > 0.02:
            problems.append(
                f"The chains disagree about {self._disputed_share:.0%} of the field, since their knots follow "
                "different features. Results mix the chains equally. Try more moving knots, or more draws."
            )
        return problems

    @cached_property
    def _disputed_share(self) -> float:
        """The share of the field where the chains' means vary more than the field does within a chain.

        The knots' own positions cannot be compared, since any knot may play any part.
        """
        chains, seen = len(self._run.draws["field_mean"]), self.model._observations
        if chains < 2 or not self.model._moving or self._run.notes["edited"]:
            return 0.0
        rows = slice(None, None, 1 + len(seen.steps) // _CHECKED_VALUES)
        moments = self._moments(self._thinned(chains * _CHECKED_DRAWS), seen.steps[rows], seen.located[rows], False)
        means, variances = (values.reshape(chains, -1, values.shape[1]) for values in moments)
        within = np.mean(means.var(axis=1) + variances.mean(axis=1), axis=0)
        return float(np.mean(means.mean(axis=1).var(axis=0, ddof=1) > within))

    def _plotters(self) -> Plotters:
        from pystaneco.models.moving_knot_dynamics.plots import knots

        return super()._plotters() | {"knots": knots}
