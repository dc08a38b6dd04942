"""Read the outline of Stan source: its blocks, statements and declarations. Nothing here changes what it computes."""

import re

COMMENT_OR_STRING = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_TYPE = r"(?:int|real|tuple|complex\w*|\w*vector|\w*matrix|simplex|\w*ordered|cholesky_factor_\w+)"

Span = tuple[int, int]


def blank(text: str) -> str:
    """Spaces in place of everything but the line ends, so that positions do not move."""
    return re.sub(r"[^\n]", " ", text)


def without_comments(source: str) -> str:
    """The source with its comments and strings blanked. The other functions take this."""
    return COMMENT_OR_STRING.sub(lambda match: blank(match[0]), source)


def blocks(code: str) -> dict[str, Span]:
    """Where the inside of each block starts and ends."""
    found, depth, opened, closed = {}, 0, 0, 0
    for brace in re.finditer(r"[{}]", code):
        depth += 1 if brace[0] == "{" else -1
        if depth == 1 and brace[0] == "{":
            opened = brace.end()
        elif depth == 0:
            found[" ".join(code[closed : opened - 1].split())] = (opened, brace.start())
            closed = brace.end()
    return found


def statements(code: str, block: Span) -> list[Span]:
    """The statements at the top level of a block. A function's definition is one."""
    spans, start, depth, is_body = [], block[0], 0, False
    for mark in re.compile(r"[{};]").finditer(code, *block):
        if mark[0] == "{" and depth == 0:  # otherwise it opens an array, such as {1, 2}
            is_body = bool(re.search(r"(^|\)|\belse)$", code[start : mark.start()].strip()))
        depth += (mark[0] == "{") - (mark[0] == "}")
        ended = depth == 0 and (mark[0] == ";" or is_body)
        if ended and not re.compile(r"\s*else\b").match(code, mark.end()):
            spans.append((start, mark.end()))
            start = mark.end()
    return spans


def declarations(code: str) -> dict[str, str]:
    """The type of each variable that is declared at the top level of a stretch of code, without sizes or `array`."""
    for brackets, filler in ((r"\[[^\[\]]*\]|\([^()]*\)", " "), (r"\{[^{}]*\}", ";")):
        while re.search(brackets, code):
            code = re.sub(brackets, filler, code)
    code = re.sub(r"<\s*(?:lower|upper|offset|multiplier)[^>]*>", " ", code)
    found = re.findall(rf"(?:^|(?<=;))\s*(?:array\s+)?({_TYPE})\s+([^;]+)", code)
    return {part.split("=")[0].strip(): kind for kind, variables in found for part in variables.split(",")}


def words(code: str) -> set[str]:
    return set(re.findall(r"[A-Za-z]\w*", code))


def defined(statement: str) -> set[str]:
    """The variables that a statement declares or assigns to, or the function that it defines."""
    while re.search(r"\[[^\[\]]*\]", statement):
        statement = re.sub(r"\[[^\[\]]*\]", " ", statement)
    assigned = set(re.findall(r"(\w+)(?:\s*\.\d+)*\s*(?:\.?[-+*/])?=(?!=)", statement))
    unpacked = re.findall(r"\(([\w\s,.]+)\)\s*=(?!=)", statement)
    function = re.match(r"\s*(?!(?:else|if|for|while)\b)\w[^{;=]*?\b(\w+?)(_lpdf|_lpmf)?\s*\([^{;=]*\{", statement)
    names = {function[1], function[1] + (function[2] or "")} if function else set()
    return assigned | words(" ".join(unpacked)) | set(declarations(statement)) | names


def is_index(code: str, name: str) -> bool:
    """Whether a variable picks elements of another anywhere, as `site` does in `effect[site]`."""
    opened: list[bool] = []
    for token in re.finditer(rf"(?<=[\w\])])\[|[\[\]()]|\b{re.escape(name)}\b", code):
        if token[0] in "[(":
            opened.append(token[0] == "[" and bool(re.match(r"[\w\])]", code[token.start() - 1])))
        elif token[0] in "])":
            del opened[-1:]
        elif opened and opened[-1]:
            return True
    return False
