"""The fitted drift and spread."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pystaneco.arrays import Array
from pystaneco.core.diagnostics import MAX_R_HAT, convergence
from pystaneco.core.fit import Dimensions, Plotters
from pystaneco.core.summaries import labelled, summarise_draws
from pystaneco.families.fields.fit import FieldFit
from pystaneco.families.fields.smoothed import SmoothedField
from pystaneco.inputs.checks import checks_keywords
from pystaneco.models.advection_diffusion.dynamics import variation_label
from pystaneco.models.advection_diffusion.priors import NOISE_LABELS

if TYPE_CHECKING:
    from pystaneco.models.advection_diffusion.model import AdvectionDiffusion  # noqa: F401

_CHECKED_DRAWS = 200
_CURVE_R_HAT = 1 + 5 * (MAX_R_HAT - 1)  # looser than the summary's, since it is the worst of many nodes
_MOST_CELLS_A_SUBSTEP = 2
_NEGLIGIBLE = 1e-4  # of the variance that the process adds in a step


class AdvectionDiffusionFit(FieldFit["AdvectionDiffusion"]):
    """Rates are in the units of `coords` and `time`. For a varying coefficient, the summary has its average."""

    @checks_keywords
    def coefficients(self, level: float = 0.95) -> pd.DataFrame:
        """Advection and diffusion at each node of the mesh.

        A long table: `coefficient` (the summary's label), coordinates, `estimate`, `sd`, `lower` and `upper`.
        """
        nodes = pd.DataFrame(self.model.mesh.nodes, columns=list(self.model._coordinates.names))
        tables = {
            label: nodes.join(summarise_draws(draws.reshape(self._draw_count, -1), level))
            for label, draws in self._at_nodes().items()
        }
        return pd.concat(tables, names=["coefficient"]).reset_index(level=0).reset_index(drop=True)

    def _parameters(self) -> dict[str, Array]:
        draws, dynamics = self._run.draws, self.model._dynamics
        advection = labelled(dynamics.advection_labels, draws["advection"]) if dynamics.advection_labels else {}
        diffusion = labelled(dynamics.diffusion_labels, draws["diffusion"])
        return advection | diffusion | {label: draws[label] for label in NOISE_LABELS}

    @cached_property
    def _variations(self) -> dict[str, Array]:
        """The departures of each varying coefficient, (chain, draw, node), by the coefficient's label."""
        draws, labels = self._run.draws, self.model._dynamics.advection_labels
        return {
            label: draws["advection_variation"][..., labels.index(label)]
            if label in labels
            else draws["diffusion_variation"]
            for label in self.model._varying
        }

    def _at_nodes(self) -> dict[str, Array]:
        """Each coefficient as (chain, draw, node)."""
        dynamics, flat, values = self.model._dynamics, np.zeros(len(self.model.mesh.nodes)), {}
        for label in dynamics.advection_labels:
            values[label] = self._labelled[label][..., None] + self._variations.get(label, flat)
        for label in dynamics.diffusion_labels:
            values[label] = self._labelled[label][..., None] * np.exp(self._variations.get(label, flat))
        return values

    def _dimensions(self) -> Dimensions:
        axes = list(self.model._coordinates.names)
        directions = axes if len(self.model._dynamics.diffusion_labels) > 1 else ["all"]
        return {
            "advection": {"axis": axes},
            "scaled_advection": {"axis": axes},
            "diffusion": {"direction": directions},
            "log_diffusion": {"direction": directions},
            "advection_variation": {"node": None, "axis": axes},
            "diffusion_variation": {"node": None},
            "diffusion_noise": {"node": None},
            "advection_noise": {"node_by_axis": None},
        }

    def _all_values(self, draw: int) -> dict[str, Any]:
        """One draw of all that `simulate` takes."""
        return self._values(draw) | {
            variation_label(label): draws[divmod(draw, draws.shape[1])] for label, draws in self._variations.items()
        }

    def _noise_variance(self, draw: int) -> float:
        """Laplace's tail reaches variances that differ from zero only by breaking the smoother's arithmetic."""
        process = self._labelled["process_variance"].flat[draw] / self.model._scales.process_unit
        return max(super()._noise_variance(draw), _NEGLIGIBLE * float(process))

    def _field(self, draw: int) -> SmoothedField:
        space = self.model._state_space(self._all_values(draw))
        return SmoothedField(space, self._observations, self._noise_variance(draw), self.model._offset)

    def _problems(self) -> list[str]:
        return [*self._instability, *self._long_steps(), *self._unmixed_curves]

    @cached_property
    def _instability(self) -> list[str]:
        dynamics = self.model._dynamics
        draws = [self._all_values(draw) for draw in self._thinned(_CHECKED_DRAWS)]
        needed = np.array([dynamics.substeps_for_stability(values) for values in draws])
        if not (unstable := needed > dynamics.substeps).any():
            return []
        return [
            f"The explicit step is unstable in {unstable.mean():.1%} of the draws checked, so forecasts may blow "
            f'up. Use scheme="crank-nicolson", or substeps={np.ceil(needed.max()):.0f}.'
        ]

    def _long_steps(self) -> list[str]:
        """A stable step still distorts a field that it carries over several cells."""
        dynamics = self.model._dynamics
        speed = np.linalg.norm([self._labelled[label].mean() for label in dynamics.advection_labels])
        cells = speed * dynamics.substep / dynamics.mesh._spacing
        if cells <= _MOST_CELLS_A_SUBSTEP:
            return []
        return [
            f"The field drifts over {cells:.1f} cells in one step, which distorts it and biases the drift. Use "
            f"substeps={np.ceil(cells * dynamics.substeps):.0f}."
        ]

    @cached_property
    def _unmixed_curves(self) -> list[str]:
        problems = []
        for label, draws in self._variations.items() if self.method == "nuts" else ():
            worst = convergence(labelled([str(node) for node in range(draws.shape[2])], draws))["r_hat"].max()
            if worst > _CURVE_R_HAT:
                problems.append(
                    f"The chains disagree about how {label} varies (R-hat up to {worst:.3f}). Raise draws=."
                )
        return problems

    def _plotters(self) -> Plotters:
        from pystaneco.models.advection_diffusion import plots

        return super()._plotters() | {"coefficients": plots.coefficients, "mesh": plots.mesh}
