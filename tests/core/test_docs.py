"""The manual's examples run, with short chains, and its links lead somewhere."""

import functools
import inspect
import re
import sys
import warnings
from pathlib import Path

import pytest

import pystaneco as pse
from pystaneco.cli import main
from tests.support import data_path, quiet
from tools import stan_reference
from tools.pictures import examples

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.fixture
def short_chains(monkeypatch, tmp_path):
    full = pse.Model.fit

    @functools.wraps(full)
    def short(self, method="nuts", **options):
        sizes = {"draws": 50, "chains": 2, "warmup": 40} if method == "nuts" else {"draws": 100}
        return full(self, method, **options | sizes | {"engine": "embedded", "progress": False})

    monkeypatch.setattr(pse.Model, "fit", short)
    monkeypatch.chdir(tmp_path)
    with quiet():
        yield


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::plotnine.exceptions.PlotnineWarning")
@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_the_examples_run(page, short_chains):
    names = {}
    for name in set(re.findall(r'datasets.load\("(\w+)"', "".join(examples(page)))) - {"meuse"}:
        data_path(name)
    exec(compile("\n".join(examples(page)), str(page), "exec"), names)
    assert any(isinstance(value, pse.Model | pse.Fit) for value in names.values())


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for path, heading in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            titles = (
                re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M) if heading and target.exists() else []
            )
            anchors = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            if not target.exists() or (heading and heading not in anchors):
                broken.append((page.name, path, heading))
    assert not broken


def public_calls():
    for name in pse.__all__:
        if callable(found := getattr(pse, name)) and found not in (pse.Model, pse.Fit):
            yield found
            for owner in (found, getattr(sys.modules[found.__module__], f"{name}Fit", None)):
                members = inspect.getmembers(owner, inspect.isroutine) if inspect.isclass(owner) else ()
                yield from (member for name, member in members if name[0] != "_" and not inspect.isbuiltin(member))


def test_every_public_argument_is_described():
    common, missing = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs" / "api.md").read_text(encoding="utf-8"), re.M), set()
    for call in public_calls():
        if "pystaneco" in getattr(call, "__module__", "") and not (
            isinstance(call, type) and issubclass(call, Exception)
        ):
            for name in set(inspect.signature(call).parameters) - {"self", *common}:
                if not re.search(rf"`{name}\b|^\s+{name}:", inspect.getdoc(call) or "", re.M):
                    missing.add(f"{call.__qualname__}({name})")
    assert not missing


def test_the_stan_reference_is_current_and_has_every_function():
    page = stan_reference.PAGE.read_text(encoding="utf-8")
    assert page == stan_reference.reference(), "run `make format`"
    for file in (ROOT / "stan" / "functions").glob("*.stan"):
        for name in re.findall(r"^\w.*? (\w+)\(", file.read_text(), re.MULTILINE):
            assert f" {name}(" in page, f"{name} has no doc comment"


@pytest.mark.slow
def test_the_demo_prints_estimates_and_writes_a_map(short_chains, tmp_path, capsys):
    assert main(["demo"]) == 0
    slope = float(re.search(r"^sqrt\(dist\) +(\S+)", capsys.readouterr().out, re.MULTILINE)[1])
    assert -3 < slope < -2
    assert "Kriged log zinc" in (tmp_path / "pystaneco-demo.html").read_text(encoding="utf-8")


def test_reproduce_lists_the_studies_and_names_the_nearest(capsys):
    assert main(["reproduce"]) == 0 and "moss" in capsys.readouterr().out
    assert main(["reproduce", "mos"]) == 1 and "Did you mean 'moss'" in capsys.readouterr().err


@pytest.mark.filterwarnings("always")
def test_the_command_prints_a_warning_without_its_source_line(monkeypatch, capsys):
    monkeypatch.setattr("pystaneco.cli._demo", lambda _: warnings.warn("Too few draws.", pse.FitWarning, stacklevel=1))
    assert main(["demo"]) == 0 and capsys.readouterr().err == "pystaneco: warning: Too few draws.\n"
