"""How the hidden process maps to the wavelet coefficients of the coarse scales."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pystaneco.arrays import Array
from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.geometry.wavelets import Wavelets
from pystaneco.inputs.checks import choice, whole_number

MOST_ELEMENTS = 300
_MOST_BY_DEFAULT = 36
_FRAMES_AN_ELEMENT = 4  # with fewer, the hidden process cannot be told from the white part of its scale
_COMPONENTS = 6


@storable
@dataclass(frozen=True)
class HiddenMapping:
    """`loading` (coefficient, element) has orthonormal columns, and covers the `coarse` coarsest scales."""

    coarse: int
    loading: Array
    names: list[str]
    groups: list[str]
    """Each element's group, whose members share a persistence and a process variance."""

    def scales(self, wavelets: Wavelets) -> Array:
        """The scale that holds most of each element."""
        return np.array([np.bincount(wavelets.scale[: len(c)], c**2).argmax() for c in self.loading.T], dtype=int)


def hidden_mapping(
    wavelets: Wavelets, kind: str | Sequence[int], coarse: int | None, joint: bool, components: int | None, data: Array
) -> HiddenMapping:
    """`data` holds the centred frames' coefficients, (frame, coefficient), for the EOFs."""
    if components is not None and not (isinstance(kind, str) and kind == "eof"):
        raise InputError('components= counts EOFs, and so needs mapping="eof".')
    if not isinstance(kind, str):
        return _own_groups(wavelets, np.asarray(kind), coarse)
    if coarse is None:
        coarse = (
            int(wavelets.starts[1] <= min(_MOST_BY_DEFAULT, len(data) / _FRAMES_AN_ELEMENT)) if kind == "select" else 2
        )
    if whole_number(coarse, "coarse", least=0) > len(wavelets.names):
        raise InputError(f"coarse={coarse} is more than the {len(wavelets.names)} scales of {wavelets.levels} levels.")
    scale = wavelets.scale[: wavelets.starts[coarse]]
    if choice(kind, ("select", "group", "eof"), "mapping") == "eof" and coarse:
        return _eofs(wavelets, coarse, joint, components, data)
    alone = (scale == 0) | (kind == "select")
    labels = np.where(alone, np.arange(len(scale)), wavelets.starts[scale])
    first = np.unique(labels)
    groups = [wavelets.names[own] for own in scale[first]]
    numbers = first - wavelets.starts[scale[first]] + 1
    names = [f"{group} [{n}]" if one else group for group, n, one in zip(groups, numbers, alone[first], strict=True)]
    return HiddenMapping(coarse, _indicators(labels, first), names, groups)


def _own_groups(wavelets: Wavelets, labels: Array, coarse: int | None) -> HiddenMapping:
    if labels.ndim != 1 or labels.dtype.kind not in "iu" or not 0 < len(labels) <= wavelets.size or labels.max() < 0:
        raise InputError(
            f'mapping must be "select", "group", "eof", or a whole number for each of the first of the '
            f"{wavelets.size:,} coefficients: its element of the hidden process, or -1 for none."
        )
    if coarse is not None:
        raise InputError("A mapping of your own decides which scales are coarse. Leave coarse= out.")
    coarse = int(wavelets.scale[np.flatnonzero(labels >= 0)[-1]]) + 1
    labels = np.pad(labels.astype(int), (0, wavelets.size), constant_values=-1)[: wavelets.starts[coarse]]
    distinct = np.unique(labels[labels >= 0])
    names = [f"element {label}" for label in distinct]
    return HiddenMapping(coarse, _indicators(labels, distinct), names, names)


def _indicators(labels: Array, distinct: Array) -> Array:
    _require_few(len(distinct))
    member = labels[:, None] == distinct
    return member / np.sqrt(member.sum(axis=0))


def _require_few(elements: int) -> None:
    if elements > MOST_ELEMENTS:
        raise InputError(
            f"The hidden process would have {elements:,} elements, and the limit is {MOST_ELEMENTS}. Raise levels=, "
            'lower coarse=, or use mapping="eof".'
        )


def _eofs(wavelets: Wavelets, coarse: int, joint: bool, components: int | None, data: Array) -> HiddenMapping:
    """The leading patterns of all the coarse scales together, or of each one."""
    count = max(1, min(_COMPONENTS, len(data) // 2)) if components is None else whole_number(components, "components")
    if count >= len(data):
        raise InputError(f"Too few frames: {count} EOFs need over {count} times with data, and there are {len(data)}.")
    size = wavelets.starts[coarse]
    parts = {"EOF": slice(size)} if joint else {f"{wavelets.names[s]} EOF": wavelets.rows(s) for s in range(coarse)}
    columns = {}
    for title, rows in parts.items():
        for rank, pattern in enumerate(np.linalg.svd(data[:, rows], full_matrices=False)[2][:count], start=1):
            columns[f"{title} {rank}"] = column = np.zeros(size)
            column[rows] = pattern * np.sign(pattern[np.abs(pattern).argmax()])
    _require_few(len(columns))
    return HiddenMapping(coarse, np.column_stack(list(columns.values())), list(columns), list(columns))
