"""A fitted multiresolution model."""

from typing import TYPE_CHECKING

import numpy as np

from pystaneco.arrays import Array
from pystaneco.core.fit import Dimensions
from pystaneco.families.fields.propagator import PropagatorFit
from pystaneco.models.wavelet_dynamics.process import WaveletField

if TYPE_CHECKING:
    from pystaneco.models.wavelet_dynamics.model import WaveletDynamics  # noqa: F401


class WaveletDynamicsFit(PropagatorFit["WaveletDynamics"]):
    """Gives `field()`, `forecast(steps)` and `propagator()`. The summary has the `spectral_radius`."""

    def _parameters(self) -> dict[str, Array]:
        parameters = self.model._by_label(self._run.draws)
        radii = [self._spectral_radii]
        for label in self.model._autocorrelations:
            radii.append(_largest_root(parameters[label], parameters.get(f"partial_{label}", 0.0)))
        return parameters | {"spectral_radius": np.max(radii, axis=0)}

    def _dimensions(self) -> Dimensions:
        model, scales = self.model, self.model._wavelets.names
        by_scale, by_group = {"scale": scales[: len(model._scale_variances)]}, {"group": model._groups}
        by_fine_scale = {"fine_scale": scales[model._mapping.coarse :]}
        return {
            **dict.fromkeys(["scale_raw", "scale_variance"], by_scale),
            **dict.fromkeys(["process_raw", "process_variance", "persistence"], by_group),
            **dict.fromkeys(["autocorrelation", "partial_autocorrelation"], by_fine_scale),
            "deviation": {"entry": None},
            "missing_pixel": {"pixel": None},
        }

    def _field(self, draw: int) -> WaveletField:
        model, variables = self.model, self._variables(draw)
        frames = model._frames.copy()
        frames[model._missing] = variables.get("missing_pixel", [])
        used = slice(0 if self._run.notes["prior_only"] else None)
        return WaveletField(model._process(variables | self._values(draw)), model._seen[used], frames[used])


def _largest_root(first: Array, second: Array | float) -> Array:
    """The spectral radius of autoregressions with these partial autocorrelations."""
    half = first * (1 - second) / 2
    return np.abs(half + np.sqrt(half**2 + second + 0j))
