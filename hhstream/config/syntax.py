"""The syntax that all expressions share. A user's text is parsed, and never evaluated as Python."""

import ast
import re
from collections.abc import Collection

from hhstream.config.units import NUMBER, plain_text
from hhstream.errors import shorten

LONGEST = 4000  # characters
DEEPEST = 150  # levels, with definitions put in
LOGIC = ("and", "or", "not")
WORD = re.compile(rf"(?P<number>(?=[0-9.]){NUMBER.pattern})|[^\W\d]\w*(?:\.[^\W\d]\w*)*")
FORMS = "An expression has numbers, names, + - * / **, comparisons, and, or, not, and functions such as exp(x)"


def syntax_tree(text: str, names: Collection[str], as_written: str | None = None) -> tuple[ast.expr, list[str]]:
    """Parse with the nth name or number replaced by `wn`, so that `lambda` and `na.m` are names. Raises ValueError.

    `as_written` is what an error shows, if the text has been rewritten.
    """
    shown = shorten(as_written or text)
    if len(text) > LONGEST:
        raise ValueError(f"an expression has at most {LONGEST} characters. Name its parts under 'define'")
    words: list[str] = []

    def placeholder(match: re.Match[str]) -> str:
        if match[0] in LOGIC and match[0] not in names:
            return f" {match[0]} "
        words.append(match[0])
        return f" w{len(words) - 1} "

    source = " ".join(WORD.sub(placeholder, plain_text(text)).replace("^", "**").split())
    if stray := re.search(r"[^a-z0-9 +\-*/()<>=!,]", source):
        raise ValueError(f"'{stray[0]}' is not allowed in {shown}. {FORMS}")
    try:
        return ast.parse(source, mode="eval").body, words
    except (SyntaxError, RecursionError, MemoryError):
        raise ValueError(
            f"cannot read the expression {shown}. Check its brackets, write every product with *, "
            "and leave units out of it: name each such quantity under 'parameters'"
        ) from None
