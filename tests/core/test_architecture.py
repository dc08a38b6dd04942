"""Imports run one way, and heavy libraries wait until they are used."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pystaneco

PACKAGE = Path(pystaneco.__file__).parent
LAYERS = ["cli", "studies", "workflow", "models", "families", "core", "engine geometry datasets", "inputs"]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
FILES = [path for path in sorted(PACKAGE.rglob("*.py")) if path.parent != PACKAGE or path.stem[0] != "_"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_run_one_way():
    wrong = []
    for path in FILES:
        own = path.relative_to(PACKAGE).with_suffix("").parts
        for top, *rest in imports(path):
            upward = top == "pystaneco" and (not rest or RANK.get(rest[0], 99) < RANK.get(own[0], 99))
            sideways = top == "pystaneco" and rest[:1] == ["models"] == [own[0]] and own[1] not in (rest[1], "__init__")
            if upward or sideways or (top in ("stanli", "cmdstanpy") and own[0] != "engine"):
                wrong.append((own, [top, *rest]))
    assert not wrong


def test_importing_the_package_loads_no_heavy_library():
    heavy = {"plotnine", "matplotlib", "xarray", "arviz_stats", "cmdstanpy", "stanli", "statsmodels", "geopandas"}
    code = f"import sys, pystaneco; print(*{heavy} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split() == []


@pytest.mark.parametrize("name", pystaneco.__all__)
def test_public_names_are_documented(name):
    assert name == "__version__" or getattr(pystaneco, name).__doc__


FOLDERS = [path for kind in ("models", "families") for path in sorted((PACKAGE / kind).glob("[a-z]*/"))]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_models_files_do_not_import_each_other_in_a_circle(folder):
    """Imports for types, and those inside functions, count too."""
    own = ["pystaneco", folder.parent.name, folder.name]
    needs = {path.stem: {name[3] for name in imports(path) if name[:3] == own} for path in folder.glob("*.py")}
    assert set(TopologicalSorter(needs).static_order()) == set(needs)


def foreign_privates(path):
    """Underscore attributes that a file reads from another object, and does not itself define."""
    nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    on_self = [node for node in attributes if ast.unparse(node.value) in ("self", "cls", "super()")]
    defined = {node.attr for node in on_self if isinstance(node.ctx, ast.Store)}
    defined |= {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    defined |= {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    private = [node for node in attributes if node.attr[0] == "_" and node.attr[1] != "_" and node not in on_self]
    return [f"{path.name}:{node.lineno} {ast.unparse(node)}" for node in private if node.attr not in defined]


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_no_file_of_a_model_reads_another_files_private_attribute(folder):
    assert not [found for path in sorted(folder.glob("*.py")) for found in foreign_privates(path)]
