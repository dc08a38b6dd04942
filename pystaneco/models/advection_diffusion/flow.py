"""A rough flow along a line, from which the default mesh, the substeps and the starting values follow.

The upstream series is routed to the other stations by the exact solution for an endless, even channel. Each
station has its own level and gain, so that only the timing and the shape count.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.optimize import minimize

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.families.fields.series import Series
from pystaneco.geometry.mesh import Mesh, spacing, stiffness
from pystaneco.models.advection_diffusion.forcing import Inflow

_STATIONS, _SAMPLES = 8, 256  # that the routing uses
_FEW_STATIONS, _MANY_TIMES = 20, 12  # without an inflow, only such data are tried
_CONVINCING = 0.8
_FINEST, _COARSEST = 0.4, 0.8  # cells, as a share of the standard deviation of a front
_PRECISE = 1e-3  # the data's relative error at which the finest are needed
_MOST_NODES, _MOST_SUBSTEPS = 60, 64


@storable
@dataclass(frozen=True)
class Flow:
    inlet: float
    direction: int
    speed: float
    diffusion: float
    explained: float
    """The share of the stations' variance."""

    @property
    def convincing(self) -> bool:
        return self.explained > _CONVINCING

    def front(self, distance: Array | float) -> Array:
        """The standard deviation of a front that has come this far."""
        return np.sqrt(2 * self.diffusion / self.speed * distance)


def find_flow(series: Series, inflow: Inflow | None, has_inlet: bool, mesh: Mesh | None) -> Flow | None:
    """The inlet and direction that explain most. Without an inlet, None unless the data plainly show a flow."""
    if not has_inlet and (len(series.places) > _FEW_STATIONS or series.times.count < _MANY_TIMES):
        return None
    flows = [_routed(series, inflow, *end) for end in _ends(series.places[:, 0], inflow, mesh)]
    best = max(flows, key=lambda flow: flow.explained)
    return best if has_inlet or best.convincing else None


def _ends(places: Array, inflow: Inflow | None, mesh: Mesh | None) -> list[tuple[float, int]]:
    """Where the water may come in, and which way it then runs. Distances are often counted from the inlet."""
    low, high = np.quantile(places if mesh is None else mesh.nodes, [0, 1]).tolist()
    if inflow and (place := inflow.place) is not None:
        if low < place < high or low == place == high or (mesh is not None and not mesh.contains([place])[0]):
            raise InputError(
                f"inflow= is at {place:g}, and the {'stations run' if mesh is None else 'mesh runs'} from {low:g} to "
                f"{high:g}. It must be at the upstream end. For a release within the reach, use sources=."
            )
        return [(float(place), 1 if place <= low else -1)]
    ends = [(low, 1), (high, -1)] if low < high else []
    if inflow and mesh is None and (0 < low <= 10 * (high - low) or 0 < low == high):
        ends.insert(0, (0.0, 1))
    if not ends:
        raise InputError("With one station, inflow= must be a table that has the coordinate of the inflow.")
    return ends


def _routed(series: Series, inflow: Inflow | None, inlet: float, direction: int) -> Flow:
    seen, dt, steps = series.seen, series.times.dt, series.times.count - 1
    distance, start = direction * (series.places[seen.place, 0] - inlet), 0.0
    reach = float(np.abs(series.places - inlet).max())
    if inflow is None:
        first = distance == (start := distance.min())
        inflow = Inflow(seen.steps[first], series.y[first])
    stations = np.unique(distance[distance > start])
    stations = stations[np.unique(np.linspace(0, len(stations) - 1, min(len(stations), _STATIONS)).astype(int))]
    used = np.isin(distance, stations)
    station, at = np.searchsorted(stations, distance[used]), seen.steps[used] * _SAMPLES / steps
    below = at.astype(int)

    def centred(values: Array) -> Array:
        return values - (np.bincount(station, values) / np.bincount(station))[station]

    # A Laplace transform: the damping keeps the series from wrapping round.
    y, upstream = centred(series.y[used] / series.spread), inflow.on_grid(2 * _SAMPLES, steps / _SAMPLES)
    damping = np.exp(-3 * np.arange(2 * _SAMPLES) / _SAMPLES)
    spectrum = np.fft.rfft((upstream - upstream[0]) / (np.ptp(upstream) or 1) * damping)
    rates = (3 + 1j * np.pi * np.arange(_SAMPLES + 1)) / (steps * dt)

    def unexplained(logs: Array) -> float:
        speed, length = np.exp(logs)
        delay = np.outer(stations - start, 1 - np.sqrt(1 + 4 * rates * length / speed)) / (2 * length)
        curves = np.fft.irfft(spectrum * np.exp(delay)) / damping
        x = centred(curves[station, below] * (below + 1 - at) + curves[station, below + 1] * (at - below))
        products, squares = np.bincount(station, x * y), np.bincount(station, x * x)
        gains = np.clip(products / (squares + 1e-12), 0, 2 * np.ptp(upstream) / series.spread)
        return float(1 - gains @ (2 * products - gains * squares) / (y @ y))

    if not len(y) or y @ y < 1e-12 or np.ptp(upstream) < 1e-9 * series.spread:
        speed = 3 * reach / (steps * dt)
        return Flow(inlet, direction, speed, speed * reach / 50, 0.0)
    speeds, lengths = np.log(reach / dt / np.geomspace(3 * steps, 0.5, 20)), np.log(reach * np.array([1e-3, 0.02, 0.5]))
    guess = np.array(min(product(speeds, lengths), key=lambda logs: unexplained(np.array(logs))))
    inward = np.diag(np.where(guess > [speeds.mean(), lengths.mean()], -1, 1) * [0.1, 0.5])
    options = {"xatol": 0.01, "fatol": 1e-4, "initial_simplex": np.vstack([guess, guess + inward])}
    bounds = [speeds[[0, -1]], lengths[[0, -1]]]
    best = minimize(unexplained, guess, method="Nelder-Mead", bounds=bounds, options=options)
    return Flow(inlet, direction, float(np.exp(best.x[0])), float(np.exp(best.x.sum())), float(1 - best.fun))


def _coarseness(flow: Flow, observations: int) -> float:
    """The share of a front that a cell may span. Precise data would show the bias of coarse cells."""
    error = np.sqrt(max(1 - flow.explained, 0) / observations)
    return float(np.clip(_FINEST * (error / _PRECISE) ** 0.25, _FINEST, _COARSEST))


def flow_mesh(flow: Flow, places: Array, observations: int) -> Mesh:
    """Nodes at the inlet and the places, and between them as many as a front from the inlet needs.

    The mesh runs on beyond the last place, since its end disturbs the water just above it.
    """
    cell = _coarseness(flow, observations)
    distances = np.unique(np.append(flow.direction * (places - flow.inlet), 0))
    distances = distances[np.diff(distances, prepend=-np.inf) > 1e-4 * distances[-1]]
    reach, tail = distances[-1], min(4 * flow.diffusion / flow.speed, distances[-1])
    edges = np.append(distances, reach + max(tail, cell * float(flow.front(reach))))
    widths = np.minimum(cell * flow.front(np.maximum((edges[1:] + edges[:-1]) / 2, reach / 20)), reach / 10)
    wanted = np.diff(edges) / widths
    counts = np.ceil(wanted * min(1, max(_MOST_NODES - len(edges) / 2, 1) / wanted.sum()) - 0.3).clip(1).astype(int)
    nodes = np.interp(np.arange(counts.sum() + 1), np.cumsum([0, *counts]), edges)
    return Mesh.line(flow.inlet + flow.direction * nodes)


def flow_substeps(flow: Flow, mesh: Mesh, dt: float, observations: int, explicit: bool) -> int:
    """Enough that the water crosses under half a typical cell in each, and that the explicit step is stable.

    A power of two costs least.
    """
    rate = 2 / _coarseness(flow, observations) * flow.speed / spacing(mesh)
    if explicit:
        rate = max(rate, flow.diffusion * stiffness(mesh), 5 * flow.speed**2 / flow.diffusion)
    return int(np.clip(2 ** np.ceil(np.log2(rate * dt)), 1, _MOST_SUBSTEPS))
