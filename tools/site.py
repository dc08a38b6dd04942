"""MkDocs hooks: the README as the home page, and a page of reference for each model."""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import pystaneco as pse

_README = Path(__file__).parents[1] / "README.md"
_CLASSES = [each for name in pse.__all__ if isinstance(each := getattr(pse, name), type)]
_MODELS = [each for each in _CLASSES if pse.Model in each.__mro__[1:]]


def _page(model: type) -> str:
    return f"api/{model.__name__}.md"


def on_config(config: Any) -> None:
    reference = next(section["API reference"] for section in config.nav if "API reference" in section)
    reference[1:] = map(_page, _MODELS)


def on_files(files: Any, config: Any) -> None:
    home = re.sub(r"\[([^]]*)\]\((?!docs/|https?:|#)[^)]*\)", r"\1", _README.read_text(encoding="utf-8"))
    files.append(File.generated(config, "index.md", content=home.replace("](docs/", "](")))
    for model in _MODELS:
        path = f"{model.__module__}.{model.__name__}"
        shared = "See also [the arguments that many calls share](../api.md#common-arguments)."
        text = f"# {model.__name__}\n\n{shared}\n\n::: {path}\n\n::: {path}Fit\n"
        files.append(File.generated(config, _page(model), content=text))
