"""Run pages' examples at their real settings, and keep each picture that they save under a name in docs/images."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

IMAGES = Path(__file__).parents[1] / "docs" / "images"


def examples(page: Path) -> list[str]:
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def redraw(page: Path) -> None:
    shown = set(re.findall(r"images/([\w-]+\.png)", page.read_text(encoding="utf-8")))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(compile("\n".join(examples(page)), str(page), "exec"), {})
        for picture in Path().glob("*.png"):
            if picture.name in shown:
                shutil.copyfile(picture, IMAGES / picture.name)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        redraw(Path(name).resolve())
