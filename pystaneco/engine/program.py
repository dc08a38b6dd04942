"""A Stan program as one text, with its includes inlined and the origin of each line kept."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from pystaneco.codec import storable
from pystaneco.errors import InputError
from pystaneco.resources import STAN, PathLike

_INCLUDE = re.compile(r"""\s*#include\s+["<']?([^"<>'\s]+)""")
_COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_TYPE = r"(?:int|real|complex\w*|\w*vector|\w*matrix|simplex|\w*ordered|cholesky_factor_\w+)"
_OUTPUT_BLOCKS = ("parameters", "transformed parameters", "generated quantities")


def _blank_comments(source: str) -> str:
    """The source with comments and strings turned to spaces, so that positions do not move."""
    return _COMMENT_OR_STRING.sub(lambda match: re.sub(r"[^\n]", " ", match[0]), source)


@storable
@dataclass(frozen=True)
class Program:
    name: str
    source: str
    origins: tuple[tuple[int, str, int], ...]
    """For each run of lines: its first line in `source`, its file, and its first line there."""

    @classmethod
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
        return _blank_comments(self.source).split() == _blank_comments(other.source).split()

    def locate(self, message: str) -> str:
        """A message from Stan, with its positions turned into the author's own files and lines."""

        def position(match: re.Match[str]) -> str:
            file, line = self._origin(int(match[1]))
            return f"'{file}', line {line}"

        def excerpt(match: re.Match[str]) -> str:
            return f"{self._origin(int(match[1]))[1]:>6}:  "

        message = re.sub(r"'[^'\n]*', line (\d+)", position, message)
        message = re.sub(r"(?<= to line )\d+", lambda match: str(self._origin(int(match[0]))[1]), message)
        return re.sub(r"^ +(\d+):  ", excerpt, message, flags=re.MULTILINE).strip()

    def _origin(self, line: int) -> tuple[str, int]:
        start, file, first = max(run for run in self.origins if run[0] <= max(line, 1))
        return file, first + line - start

    @cached_property
    def _blocks(self) -> dict[str, tuple[int, int]]:
        """Where the inside of each block starts and ends."""
        code = _blank_comments(self.source)
        blocks, depth, opened, closed = {}, 0, 0, 0
        for brace in re.finditer(r"[{}]", code):
            depth += 1 if brace[0] == "{" else -1
            if depth == 1 and brace[0] == "{":
                opened = brace.end()
            elif depth == 0:
                blocks[" ".join(code[closed : opened - 1].split())] = (opened, brace.start())
                closed = brace.end()
        return blocks

    def declared(self, *blocks: str) -> list[str]:
        """The variables declared at the top level of these blocks; by default, those that Stan outputs."""
        found = []
        for block in blocks or _OUTPUT_BLOCKS:
            start, end = self._blocks.get(block, (0, 0))
            code = _blank_comments(self.source)[start:end]
            for brackets, filler in ((r"\[[^\[\]]*\]|\([^()]*\)", " "), (r"\{[^{}]*\}", ";")):
                while re.search(brackets, code):
                    code = re.sub(brackets, filler, code)
            code = re.sub(r"<\s*(?:lower|upper|offset|multiplier)[^>]*>", " ", code)
            for variables in re.findall(rf"(?:^|(?<=;))\s*(?:array\s+)?{_TYPE}\s+([^;]+)", code):
                found += [part.split("=")[0].strip() for part in variables.split(",")]
        return found

    def parameters_only(self) -> "Program":
        """The program up to the end of its parameters: all that the change of variables needs."""
        if "parameters" not in self._blocks:
            return self
        return Program(self.name, self.source[: self._blocks["parameters"][1] + 1], self.origins)


def _inline(file: Path, folders: tuple[Path, ...], parents: tuple[Path, ...]) -> list[tuple[Path, int, str]]:
    try:
        text = file.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"Cannot read the Stan file {file}: {error.strerror}.") from None
    if not text.strip():
        raise InputError(f"The Stan file {file} is empty.")
    lines = []
    code = _COMMENT_OR_STRING.sub(lambda m: m[0] if m[0][0] == '"' else "\n" * m[0].count("\n"), text)
    for number, (line, active) in enumerate(zip(text.split("\n"), code.split("\n"), strict=True), start=1):
        if not (include := _INCLUDE.match(active)):
            lines.append((file, number, line))
            continue
        candidates = [(folder / include[1]).resolve() for folder in (file.parent, *folders)]
        found = next((candidate for candidate in candidates if candidate.is_file()), None)
        if found is None or found in (*parents, file):
            problem = "includes itself through" if found else "cannot find the included file"
            raise InputError(f"'{file}', line {number}: {problem} {include[1]!r}.")
        lines += _inline(found, folders, (*parents, file))
    return lines[:-1] if text.endswith("\n") else lines


def export(name: str, folder: PathLike) -> Path:
    """Copy a shipped program and the functions that it includes. An edited copy is never overwritten."""
    destination = Path(folder).expanduser()
    sources = dict.fromkeys(Path(file) for _, file, _ in Program.shipped(name).origins)
    copies = {destination / source.relative_to(STAN.resolve()): source.read_bytes() for source in sources}
    for copy, content in copies.items():
        if copy.exists() and copy.read_bytes() != content:
            raise InputError(f"{copy} exists and has been edited. Export to another folder, or remove it.")
    for copy, content in copies.items():
        copy.parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(content)
    return destination / f"{name}.stan"
