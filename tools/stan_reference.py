"""Write docs/stan-functions.md from the doc comments in stan/functions: `python -m tools.stan_reference`."""

import re
from pathlib import Path

from tools.stanc import STAN

PAGE = STAN.parent / "docs" / "stan-functions.md"

_INTRODUCTION = """# Stan functions

An edited program can include any of these files, as in `#include functions/covariance.stan`. A file includes nothing
itself, so first include those that the shipped programs put before it. `make format` writes this page from the files'
doc comments.
"""
_FUNCTION = re.compile(r"/\*\*((?:(?!\*/).)*)\*/\n(\w[^{/]*)\{", re.DOTALL)


def _describe(comment: str) -> str:
    """A doc comment as Markdown: indented lines stay code, and each @param becomes an item."""
    lines = [re.sub(r"^ ?\*? ?", "", line) for line in comment.strip("\n").splitlines()]
    text = "\n".join(f"  {line}" if line.startswith("  ") else line.replace("*", r"\*").rstrip() for line in lines)
    return re.sub(r"@return", "- Returns:", re.sub(r"@param (\w+(?:, \w+)*)", r"- `\1`:", text)).strip()


def _section(file: Path) -> str:
    programs = [*sorted(STAN.glob("*.stan")), *sorted(STAN.glob("plain/*.stan"))]
    included = [program for program in programs if f"functions/{file.name}" in program.read_text()]
    users = [program.relative_to(STAN).with_suffix("").as_posix() for program in included]
    entries = [
        f"```stan\n{signature.strip()}\n```\n{_describe(comment)}\n"
        for comment, signature in _FUNCTION.findall(file.read_text())
    ]
    return "\n".join([f"## {file.name}\n", f"Included by {', '.join(f'`{user}`' for user in users)}.\n", *entries])


def reference() -> str:
    return "\n".join([_INTRODUCTION, *map(_section, sorted((STAN / "functions").glob("*.stan")))])


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
