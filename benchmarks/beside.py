"""A case run twice in a row: as it is, and at an earlier commit or on the other engine."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[1]
RELEASE = "58f4c0a"


@dataclass(frozen=True)
class Figures:
    seconds: float
    megabytes: float
    effective: float | None
    """The least effective sample size, if the case has chains."""
    costs: str
    notes: str

    def cells(self) -> list[str]:
        return [rounded(self.seconds), f"{self.megabytes:,.0f}", f"{self.effective:,.0f}" if self.effective else ""]


def rounded(value: float) -> str:
    """To three figures, with thousands written out."""
    return f"{float(f'{value:.3g}'):,g}"


def checked_out(commit: str, folder: Path) -> Path:
    """The files of a commit, with the README's case beside its own."""
    archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    shutil.copy(ROOT / "benchmarks" / "cases" / "readme.py", folder / "benchmarks" / "cases")
    return folder


def figures(case: str, root: Path = ROOT, engine: str = "embedded") -> Figures | None:
    """A case by the code under `root`; None if it fails there, or is unknown."""
    command = [sys.executable, "-m", "benchmarks", case, "--engine", engine]
    ran = subprocess.run(
        command, cwd=root, env=os.environ | {"PYTHONPATH": str(root)}, capture_output=True, text=True, check=False
    )
    if ran.returncode:
        return None
    lines = [line.removeprefix("|").removesuffix("|") for line in ran.stdout.splitlines()]
    header = [name.strip() for name in lines[0].split("|")]  # an earlier commit may have other columns
    row = dict(zip(header, map(str.strip, lines[-1].split("|", len(header) - 1)), strict=True))
    effective = _number(row["Least ESS"]) if row["Least ESS"] else None
    return Figures(_number(row["Seconds"]), _number(row["Peak MB"]), effective, row.get("Top costs", ""), row["Notes"])


def _number(cell: str) -> float:
    return float(cell.split()[0].replace(",", ""))


def lead(ours: Figures, theirs: Figures) -> float:
    """In effective draws a second, where both have chains; otherwise in time."""
    draws = ours.effective / theirs.effective if ours.effective and theirs.effective else 1
    return draws * theirs.seconds / ours.seconds
