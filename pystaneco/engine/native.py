"""The calls into stanli's library that its Python package does not offer. The pin on its version covers them.

They give a point's outputs, or its density alone, and let the chains be watched and stopped while they run.
"""

import contextlib
import ctypes
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
import stanli

from pystaneco.arrays import Array
from pystaneco.engine.base import LONGEST_WATCHED_WARMUP, SAMPLE_STATS, Options, Watch
from pystaneco.errors import EngineError
from pystaneco.progress import progress_bar

_LIBRARY = stanli._lib
_LIBRARY.stanli_wa_seed.argtypes = [ctypes.c_void_p, ctypes.c_uint32]
_DOUBLES = ctypes.POINTER(ctypes.c_double)
_MOST_TIMED = 100_000
_DEPTH = stanli.SAMPLER_COLUMNS.index("treedepth__")


class SamplerError(Exception):
    """Stan's own account of why it could not sample."""


def _address(array: Array) -> Any:
    return array.ctypes.data_as(_DOUBLES)


def has_outputs(model: Any) -> bool:
    return _LIBRARY.stanli_wa_n_columns(model._m) > 0


class ColumnNames(Sequence[str]):
    """The names of a model's outputs, each fetched only if it is asked for."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def __len__(self) -> int:
        return _LIBRARY.stanli_wa_n_columns(self._model._m)

    def __getitem__(self, position: Any) -> Any:
        return _LIBRARY.stanli_wa_column_name(self._model._m, position).decode()


def log_densities(model: Any, points: Array) -> Array:
    """Without the backward pass; -inf where Stan rejects the point."""
    found, value = np.full(len(points), -np.inf), ctypes.c_double()
    for row, point in enumerate(np.ascontiguousarray(points, dtype=float)):
        if not _LIBRARY.stanli_grad(model._m, _address(point), ctypes.byref(value), None) and np.isfinite(value.value):
            found[row] = value.value
    return found


def write_rows(model: Any, points: Array, width: int, seed: int, out: Array | None = None) -> Array:
    """Every output at each point; NaN where Stan rejects it."""
    table = np.empty((len(points), width)) if out is None else out
    _LIBRARY.stanli_wa_seed(model._m, seed)
    for point, row in zip(np.ascontiguousarray(points, dtype=float), table, strict=True):
        if _LIBRARY.stanli_wa_row(model._m, _address(point), _address(row)):
            row[:] = np.nan
    return table


def sample(
    model: Any,
    starts: Array,
    inverse_metric: Array | None,
    warmup: int,
    options: Options,
    watch: Watch | None,
    skipped: int = 0,
    live: bool = True,
) -> tuple[Array, dict[str, Array]]:
    """NUTS: the points (chain, draw, size), and the sampler's statistics. `skipped` chains came before these.

    The library gives tree depths only once the chains stop, so the watch is first shown a guess from each
    transition's time. If it objects, the true depths decide, and after a false alarm the same run is made again.
    """
    starts, chains = np.ascontiguousarray(starts, dtype=float), len(starts)
    saved = warmup if watch and warmup <= LONGEST_WATCHED_WARMUP else 0
    settings, metric = stanli._SampleOpts(), stanli._MetricOpts()
    _LIBRARY.stanli_sample_opts_init(ctypes.byref(settings))
    _LIBRARY.stanli_metric_opts_init(ctypes.byref(metric))
    settings.seed, settings.chains, settings.num_threads = options.seed, chains, options.cores
    settings.chain_id = skipped + 1
    settings.warmup, settings.samples, settings.save_warmup = warmup, options.draws, saved > 0
    settings.delta, settings.max_depth, settings.inits = options.target_accept, options.max_treedepth, _address(starts)
    metric.metric = stanli._METRICS.index("dense_e" if np.ndim(inverse_metric) == 2 else "diag_e")  # type: ignore[arg-type]
    if inverse_metric is not None:
        metrics = np.ascontiguousarray(np.broadcast_to(inverse_metric, (chains, *inverse_metric.shape)), dtype=float)
        metric.inv_metric = _address(metrics)
    points = np.empty((chains, saved + options.draws, starts.shape[1]))
    stats = np.full((*points.shape[:2], len(stanli.SAMPLER_COLUMNS)), np.nan)
    message, stopped = ctypes.create_string_buffer(4096), ctypes.c_int(0)
    bar = progress_bar(chains * (warmup + options.draws), "Sampling", options.progress)
    with bar, stanli._InterruptWatch() as interrupt:
        monitor = _Monitor(bar, interrupt, chains, options, _deep_seconds(model, starts[0], options), live and watch)
        failed = _LIBRARY.stanli_sample_multi_metric(
            *(model._m, ctypes.byref(settings), ctypes.byref(metric), 1),
            *(_address(points), _address(stats), None),
            *(stanli._SampleProgressCallback(monitor.progress), None, stanli._SamplePollCallback(monitor.poll), None),
            *(ctypes.byref(stopped), (stanli._SampleReport * chains)(), message, len(message)),
        )
    if interrupt.tripped:
        interrupt.raise_interrupt()
    if failed and not stopped.value:
        raise SamplerError(message.value.decode())
    if monitor.error is not None and not isinstance(monitor.error, EngineError):
        raise monitor.error
    if watch:
        watch([chain[~np.isnan(chain)] for chain in stats[..., _DEPTH]])
    if stopped.value:
        return sample(model, starts, inverse_metric, warmup, options, watch, skipped, live=False)
    columns = {SAMPLE_STATS[name]: stats[:, saved:, i] for i, name in enumerate(stanli.SAMPLER_COLUMNS)}
    return points[:, saved:], columns


def _deep_seconds(model: Any, point: Array, options: Options) -> float:
    """A time that only a transition at the maximum depth is likely to take."""
    readings = [time.thread_time()]
    while len(set(readings)) < 3 and len(readings) < _MOST_TIMED:  # the first call may set things up
        with contextlib.suppress(RuntimeError):
            model.log_prob_grad(point)
        readings.append(time.thread_time())
    tick = readings[-1] - readings[-2]
    calls = readings.count(readings[-2])  # on Windows the clock ticks only every 16 ms, so many calls read alike
    return max(0.6 * 2**options.max_treedepth * max(tick / calls, 2e-5), 3 * tick * (calls > 1))


class _Monitor:
    """What the sampler calls back. An exception cannot cross the library, so it is kept until the chains stop."""

    def __init__(self, bar: Any, interrupt: Any, chains: int, options: Options, deep: float, watch: Any) -> None:
        self._bar, self._interrupt, self._options, self._deep, self._watch = bar, interrupt, options, deep, watch
        self._depths = [bytearray() for _ in range(chains)]
        self._last: dict[int, float] = {}
        self._unfinished, self._watched = chains, time.monotonic()
        self.error: BaseException | None = None

    def progress(self, chain: int, iteration: int, total: int, *_: Any) -> None:
        now, sharing = time.process_time(), min(self._options.cores, self._unfinished)
        slow = (now - self._last.get(chain, now)) / sharing > self._deep
        self._depths[(chain - 1) % len(self._depths)].append(slow * self._options.max_treedepth)
        self._last[chain] = now
        self._unfinished -= iteration == total
        self._bar.update()

    def poll(self, _: Any) -> int:
        if self._watch and self.error is None and time.monotonic() > self._watched + 0.5:
            try:
                self._watch([np.array(depths) for depths in self._depths])
            except BaseException as error:
                self.error = error
            self._watched = time.monotonic()
        return int(self._interrupt.tripped or self.error is not None)
