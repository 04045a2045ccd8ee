"""The syntax tree of a mod file, from the parser that comes with NEURON."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache

from hhstream.errors import InputError
from hhstream.formats.nmodl.interpreter import nmodl_parser
from hhstream.formats.nmodl.refusals import UntranslatableError

# The parser's JSON: {kind: [part, ...]}, where a part is such a tree again, or a leaf's {"name": text}.
_Tree = dict[str, list["_Tree"] | str]
_WRAPPERS = ("ExpressionStatement", "WrappedExpression", "ParenExpression", "DoubleUnit", "DiffEqExpression", "VarName")
_COMMENTS = re.compile(r"(?s)(\bVERBATIM\b.*?\bENDVERBATIM\b)|\bCOMMENT\b.*?\bENDCOMMENT\b|(?:[:?]|\bTITLE\b)[^\n]*")


@dataclass(frozen=True, eq=False)
class Node:
    """A part of the tree. `kind` is the name of the parser's class for it, such as IfStatement."""

    kind: str
    children: tuple["Node", ...]
    text: str = ""  # of a leaf

    @property
    def name(self) -> str:
        """The first word in it."""
        return self.children[0].name if self.children else self.text

    def all(self, *kinds: str) -> list["Node"]:
        """Return its children of these kinds."""
        return [child for child in self.children if child.kind in kinds]

    @property
    def statements(self) -> tuple["Node", ...]:
        """Those between its own braces."""
        blocks = self.all("StatementBlock")
        return blocks[0].children if blocks else ()

    def walk(self) -> Iterator["Node"]:
        """Go through this node and all those inside it, in the order of the text."""
        yield self
        for child in self.children:
            yield from child.walk()

    def find(self, *kinds: str) -> list["Node"]:
        """Return the nodes of these kinds, at any depth."""
        return [node for node in self.walk() if node.kind in kinds]


def _node(tree: _Tree) -> Node:
    ((kind, parts),) = tree.items()
    assert isinstance(parts, list)
    children = tuple(_node(part) for part in parts if "name" not in part)
    if kind in _WRAPPERS:
        return children[0]
    if kind == "BinaryExpression" and "BinaryExpression" in parts[0]:  # a left side with no brackets round it
        children = _with_precedence_of_c(*children)
    text = next((str(part["name"]) for part in parts if "name" in part), "")
    return Node(kind, children, text)


def _with_precedence_of_c(left: Node, sign: Node, right: Node) -> tuple[Node, ...]:
    """The parser reads a == b < c from the left. NEURON hands the text to a C compiler, which takes b < c first."""
    first, inner_sign, middle = left.children
    if inner_sign.text in ("==", "!=") and sign.text in ("<", "<=", ">", ">="):
        return first, inner_sign, Node("BinaryExpression", (middle, sign, right))
    return left, sign, right


@lru_cache(maxsize=4)  # a file is translated again once we know the values that it depends on
def _parse(file: str, text: str) -> Node:
    parser = nmodl_parser()
    try:
        program = parser.NmodlDriver().parse_string(text.replace("\r\n", "\n").replace("\r", "\n"))
    except RuntimeError as error:
        reason, _, location = str(error).strip().splitlines()[0].partition(" [Location : ")
        line = f":{number[0]}" if (number := re.match(r"\d+", location)) else ""
        raise InputError(f"{file}{line}: {reason}") from None
    return _node(json.loads(parser.to_json(program, compact=True, expand=False), strict=False))


@dataclass(frozen=True)
class Source:
    """The text of a mod file, with its INCLUDEs written out. It answers what the tree does not tell."""

    file: str
    text: str

    def parse(self) -> Node:
        return _parse(self.file, self.text)

    @cached_property
    def code(self) -> str:
        """The text without its comments, and with its lines where they were."""
        text = self.text.replace("\r\n", "\n").replace("\r", "\n")
        return _COMMENTS.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text)

    @property
    def function_tables(self) -> list[str]:
        """The names of its FUNCTION_TABLEs."""
        return re.findall(r"\bFUNCTION_TABLE\s+(\w+)", self.code)

    @property
    def compartment_indices(self) -> set[str]:
        """The tree does not tell a COMPARTMENT's index from its volume."""
        return set(re.findall(r"\bCOMPARTMENT\s+(\w+)\s*,", self.code))

    def is_array(self, name: str) -> bool:
        """The tree does not tell an array's length from the bounds of a FROM and TO."""
        return re.search(rf"(?<!\w){re.escape(name)}\s*\[", self.code) is not None

    def block(self, keyword: str) -> str:
        """Return the text between the braces of a block such as BREAKPOINT."""
        start = re.search(rf"\b{keyword}\s*{{", self.code)
        if start is None:
            return ""
        rest = self.code[start.end() :]
        depth = 1
        for brace in re.finditer("[{}]", rest):
            depth += 1 if brace[0] == "{" else -1
            if not depth:
                return rest[: brace.start()]
        return rest

    def error(self, problem: UntranslatableError) -> InputError:
        """Return the problem with the file's name, and the first line that has its word."""
        found = problem.word and re.search(rf"(?<!\w){re.escape(problem.word)}(?!\w)", self.code)
        if not found:
            return InputError(f"{self.file}: {problem}")
        line = self.code.count("\n", 0, found.start()) + 1
        return InputError(f"{self.file}:{line}: {problem}")
