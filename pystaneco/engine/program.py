"""A Stan program as one text, with its includes inlined and the origin of each line kept."""

import hashlib
import re
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

from pystaneco.codec import storable
from pystaneco.engine import source as outline
from pystaneco.engine.declarations import Declaration, read_declarations
from pystaneco.errors import InputError
from pystaneco.resources import STAN, PathLike

_INCLUDE = re.compile(r"""\s*#include\s+(?:"([^"]+)"|<([^>]+)>|'([^']+)'|(\S+))""")
_OUTPUT_BLOCKS = ("parameters", "transformed parameters", "generated quantities")


@storable
@dataclass(frozen=True)
class Program:
    name: str
    source: str
    origins: tuple[tuple[int, str, int], ...]
    """For each run of lines: its first line in `source`, its file, and its first line there."""

    @classmethod
    @cache
    def shipped(cls, name: str) -> "Program":
        return cls.read(STAN / f"{name}.stan")

    @classmethod
    def read(cls, path: PathLike) -> "Program":
        file = Path(path).expanduser().resolve()
        lines = _inline(file, (file.parent, STAN), ())
        origins = [
            (position + 1, str(origin), number)
            for position, (origin, number, _) in enumerate(lines)
            if position == 0 or lines[position - 1][:2] != (origin, number - 1)
        ]
        return cls(file.stem, "".join(f"{text}\n" for _, _, text in lines), tuple(origins))

    def same_code(self, other: "Program") -> bool:
        """Whether two programs differ only in comments and spacing."""
        return self._code.split() == other._code.split()

    @property
    def fingerprint(self) -> str:
        """A hash of the code, without its comments and spacing."""
        return hashlib.sha256(" ".join(self._code.split()).encode()).hexdigest()[:12]

    @cached_property
    def has_random_data(self) -> bool:
        """Whether its `transformed data` draw random numbers."""
        return "_rng" in " ".join(self.lines("transformed data"))

    def lines(self, *blocks: str) -> list[str]:
        """The lines of code in these blocks, without comments or indentation."""
        inside = "\n".join(self._code[slice(*self._blocks[block])] for block in blocks if block in self._blocks)
        return [" ".join(line.split()) for line in inside.split("\n") if line.strip()]

    def locate(self, message: str) -> str:
        """A message from Stan, with its positions turned into the author's own files and lines."""

        def excerpt(match: re.Match[str]) -> str:
            return f"{self._origin(int(match[1]))[1]:>6}:  "

        message = re.sub(r"'[^'\n]*', line (\d+)", lambda match: self._place(int(match[1])), message)
        message = re.sub(r"(?<= to line )\d+", lambda match: str(self._origin(int(match[0]))[1]), message)
        return re.sub(r"^ +(\d+):  ", excerpt, message, flags=re.MULTILINE).strip()

    def _origin(self, line: int) -> tuple[str, int]:
        start, file, first = max(run for run in self.origins if run[0] <= max(line, 1))
        return file, first + line - start

    @cached_property
    def _code(self) -> str:
        return outline.without_comments(self.source)

    @cached_property
    def _blocks(self) -> dict[str, outline.Span]:
        return outline.blocks(self._code)

    @cached_property
    def _types(self) -> dict[str, dict[str, str]]:
        inside = {block: self._code[slice(*span)] for block, span in self._blocks.items() if block != "functions"}
        return {block: outline.declarations(code) for block, code in inside.items()}

    def declared(self, *blocks: str) -> list[str]:
        """The variables declared at the top level of these blocks; by default, those that Stan outputs."""
        return [name for block in blocks or _OUTPUT_BLOCKS for name in self._types.get(block, {})]

    def declarations(self, *blocks: str) -> dict[str, Declaration]:
        """The same variables, each with its type, sizes and bounds."""
        return {
            name: each for block in blocks or _OUTPUT_BLOCKS for name, each in self._declared.get(block, {}).items()
        }

    @cached_property
    def _declared(self) -> dict[str, dict[str, Declaration]]:
        blocks = {block: span for block, span in self._blocks.items() if block != "functions"}
        return {block: read_declarations(self._code, span) for block, span in blocks.items()}

    def where(self, declaration: Declaration) -> str:
        """The author's own file and line."""
        return self._place(declaration.line)

    def comment_on(self, declaration: Declaration) -> str:
        """The comment that ends a declaration's line."""
        return self.source.split("\n")[declaration.line - 1].partition("//")[2].strip()

    def where_outputs_go(self) -> str:
        """The start of the generated quantities, or else the program's end."""
        position = self._blocks.get("generated quantities", (len(self._code.rstrip()),))[0]
        return self._place(self._code.count("\n", 0, position) + 1)

    def _place(self, line: int) -> str:
        file, number = self._origin(line)
        return f"'{file}', line {number}"

    def is_whole(self, name: str) -> bool:
        """Whether a data variable holds integers."""
        return self._types["data"][name] == "int"

    def takes_labels(self, name: str) -> bool:
        """Whether a data variable holds integers that the program picks elements with."""
        return self.is_whole(name) and outline.is_index(self._code, name)

    @cached_property
    def parameters_only(self) -> "Program":
        """The data, the parameters, and only what their sizes and bounds need: all for the change of variables."""
        if "parameters" not in self._blocks:
            return self
        code, (start, end) = self._code, self._blocks["parameters"]
        optional = [self._blocks[name] for name in ("functions", "transformed data") if name in self._blocks]
        data = outline.statements(code, self._blocks.get("data", (0, 0)))
        tuples = [span for span in data if "tuple" in outline.words(code[slice(*span)])]
        dropped = {span for block in optional for span in outline.statements(code, block)} | set(tuples)
        needed = outline.words(" ".join(code[slice(*span)] for span in {(start, end), *data} - dropped))
        defines = {span: outline.defined(code[slice(*span)]) - {"lower", "upper"} for span in dropped}
        while kept := {span for span in dropped if defines[span] & needed}:
            dropped -= kept
            needed |= outline.words(" ".join(code[slice(*span)] for span in kept))
        text = code[: end + 1]
        for first, last in dropped:
            text = text[:first] + outline.blank(text[first:last]) + text[last:]
        strings = outline.COMMENT_OR_STRING.finditer(self.source, 0, end)
        for first, last in (found.span() for found in strings if found[0][0] == '"'):
            if not any(low <= first < high for low, high in dropped):
                text = text[:first] + self.source[first:last] + text[last:]
        return Program(self.name, text, self.origins)


def _inline(file: Path, folders: tuple[Path, ...], parents: tuple[Path, ...]) -> list[tuple[Path, int, str]]:
    try:
        text = file.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read the Stan file {file}: {error.strerror}.") from None
    if not text.strip():
        raise InputError(f"The Stan file {file} is empty.")
    lines = []
    code = outline.COMMENT_OR_STRING.sub(lambda m: m[0] if m[0][0] == '"' else "\n" * m[0].count("\n"), text)
    for number, (line, active) in enumerate(zip(text.split("\n"), code.split("\n"), strict=True), start=1):
        if not (include := _INCLUDE.match(active)):
            lines.append((file, number, line))
            continue
        name = next(filter(None, include.groups()))
        candidates = [(folder / name).resolve() for folder in (file.parent, *folders)]
        found = next((candidate for candidate in candidates if candidate.is_file()), None)
        if found is None or found in (*parents, file):
            problem = "includes itself through" if found else "cannot find the included file"
            raise InputError(f"'{file}', line {number}: {problem} {name!r}.")
        lines += _inline(found, folders, (*parents, file))
    return lines[:-1] if text.endswith("\n") else lines


def export(program: str | Program, folder: PathLike) -> Path:
    """Copy a shipped program, by its name, with the functions that it includes; or write any other as one file.

    An edited copy is never overwritten.
    """
    destination = Path(folder).expanduser()
    if isinstance(program, Program):
        main = destination / f"{program.name}.stan"
        copies = {main: program.source.encode()}
    else:
        main = destination / f"{Path(program).name}.stan"
        own, *included = dict.fromkeys(Path(file) for _, file, _ in Program.shipped(program).origins)
        copies = {destination / source.relative_to(STAN.resolve()): source.read_bytes() for source in included}
        copies[main] = own.read_bytes()
    for copy, content in copies.items():
        if copy.exists() and copy.read_bytes() != content:
            raise InputError(f"{copy} exists and has been edited. Export to another folder, or remove it.")
    for copy, content in copies.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)
    return main
