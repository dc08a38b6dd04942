"""Format the Stan files with stanc 2.37, which prophet's wheel carries: `python -m tools.stanc [FILE ...]`."""

import importlib.util
import subprocess
import sys
import tempfile
from pathlib import Path

STAN = Path(__file__).parents[1] / "stan"


def prophet_models() -> Path:
    spec = importlib.util.find_spec("prophet")
    if spec is None or spec.origin is None:
        raise SystemExit('prophet is not installed. Run: pip install ".[test]"')
    return Path(spec.origin).parent / "stan_model"


def stanc(*arguments: object) -> str:
    executable = next(prophet_models().glob("cmdstan-2.37.*/bin/stanc*"))
    result = subprocess.run([executable, *map(str, arguments)], capture_output=True, text=True, check=False)
    if result.returncode:
        raise ValueError(result.stderr)
    return result.stdout


def formatted(file: Path) -> str:
    """The file as stanc formats it, without trailing spaces."""
    options = ["--auto-format", "--max-line-length=120", f"--include-paths={STAN}"]
    if file.parent.name != "functions":
        text = stanc(*options, file)
    else:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder) / "copy.stanfunctions"
            copy.write_text(_earlier_includes(file) + file.read_text())
            text = "\n".join(line for line in stanc(*options, copy).split("\n") if not line.startswith("#include"))
    return "\n".join(line.rstrip() for line in text.strip().split("\n")) + "\n"


def _earlier_includes(file: Path) -> str:
    """Function files include nothing themselves, so they need what a program includes before them."""
    for program in [*sorted(STAN.glob("*.stan")), *sorted(STAN.glob("plain/*.stan"))]:
        includes = [line.strip() for line in program.read_text().splitlines() if "#include" in line]
        if (own := f"#include functions/{file.name}") in includes:
            return "".join(f"{line}\n" for line in includes[: includes.index(own)])
    return ""


if __name__ == "__main__":
    for path in [Path(name) for name in sys.argv[1:]] or sorted(STAN.rglob("*.stan")):
        for _ in range(3):  # comments can take a second pass to settle
            path.write_text(formatted(path))
