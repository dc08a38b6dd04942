"""CmdStan's CSV files: written as input, read as output, and followed as they grow."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from pystaneco.arrays import Array


def read(path: Path) -> tuple[list[str], Array]:
    """The columns' names, and the rows."""
    lines = [line for line in path.read_text(errors="replace").splitlines() if line and not line.startswith("#")]
    names = lines[0].split(",") if lines else []
    return names, np.loadtxt(lines[1:], delimiter=",", ndmin=2) if lines[1:] else np.empty((0, len(names)))


def write(path: Path, names: list[str], table: Array) -> Path:
    np.savetxt(path, table, "%.17g", ",", header=",".join(names), comments="")
    return path


def flatten(variables: Mapping[str, Array]) -> tuple[list[str], Array]:
    """Variables (draw, ...) as CmdStan's columns, with the first index fastest."""
    names = [
        ".".join([name, *(str(i + 1) for i in reversed(index))])
        for name, values in variables.items()
        for index in np.ndindex(values.shape[:0:-1])
    ]
    return names, np.hstack([values.T.reshape(-1, len(values)).T for values in variables.values()])


class GrowingDepths:
    """The tree depths that each chain has written to a folder so far."""

    def __init__(self, folder: Path, chains: int) -> None:
        self._folder, self._chains = folder, chains
        self._read: dict[Path, tuple[int, list[float]]] = {}

    def __call__(self) -> list[Array]:
        found = [np.array(self._follow(path)) for path in sorted(self._folder.glob("*.csv"))]
        return found + [np.empty(0)] * (self._chains - len(found))

    def _follow(self, path: Path) -> list[float]:
        position, depths = self._read.get(path, (0, []))
        with path.open("rb") as file:
            file.seek(position)
            for line in filter(lambda line: line.endswith(b"\n"), file):
                position += len(line)
                if not line.startswith((b"#", b"lp__")) and line.count(b",", 0, 200) > 3:
                    depths.append(float(line.split(b",", 4)[3]))
        self._read[path] = position, depths
        return depths
