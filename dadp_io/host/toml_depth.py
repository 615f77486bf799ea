"""Finding what is too deep in a TOML text before it is parsed.

The parser's time and memory grow with the square of a key's parts, and it recurses into brackets.
"""

import re

DEEPEST = 16
"""Of a key's parts, and of brackets within each other. No file of ours needs half as many."""

# A string may lack its end, so that no failed match is tried again from each later quote.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:[^"\\]++|\\.|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\[^\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+",
    re.DOTALL,
)
_LONG_KEY = re.compile(rf"\.(?:[ \t]*+[\w-]++[ \t]*+\.){{{DEEPEST - 1}}}")
_BRACKET = re.compile(r"[][{}]")


def too_deep(text: str) -> str | None:
    """Return the line and the fault, if a key has too many parts or brackets nest too deeply."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "x" + "\n" * found[0].count("\n"), text)

    def line_of(found: re.Match[str]) -> int:
        return bare.count("\n", 0, found.start()) + 1

    if key := _LONG_KEY.search(bare):
        return f"line {line_of(key)} has a key of over {DEEPEST} parts"
    depth = 0
    for bracket in _BRACKET.finditer(bare):
        depth += 1 if bracket[0] in "[{" else -1
        if depth > DEEPEST:
            return f"line {line_of(bracket)} lies within over {DEEPEST} open brackets"
    return None
