"""What passes between the race and a contestant's process. Nothing here imports pystaneco, so no peer pays for it."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

CHAINS = 2


@dataclass
class Task:
    problem: str
    small: bool
    settings: dict[str, Any] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        (folder / "task.json").write_text(json.dumps(asdict(self)))

    @classmethod
    def read(cls, folder: Path) -> "Task":
        return cls(**json.loads((folder / "task.json").read_text()))


@dataclass
class Result:
    """Seconds leave out starting the interpreter and importing libraries, for everyone."""

    compile_seconds: float
    seconds: float
    values: dict[str, Any]
    """Draws as (chain, draw, ...), or point estimates."""
    divergences: int = 0
    megabytes: float = 0
    costs: str = ""
    """Where our time went."""

    def write(self, folder: Path) -> None:
        np.savez(folder / "values.npz", **self.values)
        (folder / "result.json").write_text(json.dumps({k: v for k, v in vars(self).items() if k != "values"}))

    @classmethod
    def read(cls, folder: Path) -> "Result":
        return cls(values=dict(np.load(folder / "values.npz")), **json.loads((folder / "result.json").read_text()))


def read_inputs(folder: Path) -> dict[str, Any]:
    return dict(np.load(folder.parent / "inputs.npz"))
