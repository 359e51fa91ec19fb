"""Parse the part of MATLAB that case files use: assignments, `if`, matrices, cells, indexing and arithmetic."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

from pp_ext.errors import InvalidFile
from pp_ext.formats.files import TextFile, shown

MAX_NESTING = 100
MAX_TOKENS = 5_000_000  # Rows of plain numbers are not split into tokens, and do not count.

_TOKEN = re.compile(
    r"""(?P<space>(?:[^\S\n]++|\.\.\.[^\n]*+\n|[%#][^\n]*+)*+)
    (?: (?P<number>(?:[0-9]++(?:\.(?![*/^']|\.\.)[0-9]*+)?|\.[0-9]++)(?:[eEdD][-+]?[0-9]++)?)
      | (?P<name>[A-Za-z][A-Za-z0-9_]*+)
      | (?P<symbol>\.[*/^']|[=~!<>]=|&&|\|\||.)
      | \Z)""",
    re.VERBOSE | re.DOTALL,
)
_STRINGS = {"'": re.compile(r"'((?:[^'\n]++|'')*+)'"), '"': re.compile(r'"((?:[^"\n]++|"")*+)"')}
_PLAIN_ROW = re.compile(r"([-+.0-9eE \t,]*+)(?:;|(?:%[^\n]*+)?\n|(?=\]))")
_EMPTY_CELL = re.compile(r"(?:^|,)[ \t]*+,")
_BLOCK_COMMENT_MARK = re.compile(r"^[ \t]*+[%#]([{}])[ \t]*+$", re.MULTILINE)

_LEVELS = [["||"], ["&&"], ["|"], ["&"], ["==", "~=", "!=", "<", "<=", ">", ">="], [":"], ["+", "-"]]
_LEVELS += [["*", "/", ".*", "./"], ["^", ".^"]]
_PRECEDENCE = {operator: level for level, operators in enumerate(_LEVELS) for operator in operators}
_POWER = _PRECEDENCE["^"]
_SEPARATORS = (";", ",", "\n")
_BLOCK_ENDS = ("end", "endif", "endfunction", "else", "elseif", "function", "")
_UNSUPPORTED = ("for", "parfor", "while", "do", "switch", "try", "global", "persistent", "classdef")


class Node(NamedTuple):
    """A piece of syntax. `parts` depends on `kind`:

    constant: the number or text          name: the name             all, end: nothing (`:` and `end` in an index)
    prefix: operator, operand             chain: operands, operators of one precedence
    path: base, steps                     (each step is a node: field, index, content or transpose)
    matrix, cell: rows, their positions   (each row is a list of nodes and floats)
    assign: target, value                 if: (condition or None, statements) pairs       return: nothing
    """

    kind: str
    position: int
    parts: Any = None


class Script(NamedTuple):
    name: str | None
    outputs: list[str]
    statements: list[Node]


def parse(file: TextFile) -> Script:
    return _Parser(file).script()


def without_block_comments(file: TextFile) -> TextFile:
    """Block comments nest. Their line ends are kept, so that lines keep their numbers."""
    pieces, depth, start = [], 0, 0
    for mark in _BLOCK_COMMENT_MARK.finditer(file.text) if "%{" in file.text or "#{" in file.text else ():
        if mark[1] == "{":
            if depth == 0:
                pieces.append(file.text[start : mark.start()])
                start = mark.start()
            depth += 1
        elif depth:
            depth -= 1
            if depth == 0:
                pieces.append("\n" * file.text.count("\n", start, mark.end()))
                start = mark.end()
    if depth:
        raise file.error_at(start, "this block comment is never closed; is the file truncated?")
    return TextFile(file.path, "".join(pieces) + file.text[start:], file.code_page_guessed)


class _Parser:
    """Recursive descent with one token of look-ahead. The empty token is the end of the file."""

    def __init__(self, file: TextFile) -> None:
        self.file, self.text = file, file.text
        self.depth = self.token_count = self.end = 0
        self.advance()

    def advance(self) -> None:
        match = _TOKEN.match(self.text, self.end)
        assert match is not None
        self.kind, self.spaced = match.lastgroup, bool(match["space"])
        self.start, self.end = match.end("space"), match.end()
        self.token = self.text[self.start : self.end]
        self.token_count += 1
        if self.token_count > MAX_TOKENS:
            raise self.error(f"more than {MAX_TOKENS:,} symbols outside rows of plain numbers")

    def accept(self, *tokens: str) -> bool:
        found = self.token in tokens
        if found:
            self.advance()
        return found

    def expect(self, token: str) -> None:
        if not self.accept(token):
            raise self.unexpected(repr(token))

    def name(self) -> str:
        if self.kind != "name":
            raise self.unexpected("a name")
        name = self.token
        self.advance()
        return name

    def error(self, cause: str) -> InvalidFile:
        return self.file.error_at(self.start, cause)

    def unexpected(self, wanted: str) -> InvalidFile:
        if not self.text[self.start : self.start + 2].strip() and self.end >= len(self.text):
            return self.error(f"the file ends where {wanted} should follow; is it truncated?")
        found = "the end of the line" if self.token == "\n" else shown(self.token)
        return self.error(f"expected {wanted} in a MATPOWER case, but found {found}")

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
        yield
        self.depth -= 1

    def skip_separators(self) -> None:
        while self.accept(*_SEPARATORS):
            pass

    def script(self) -> Script:
        self.skip_separators()
        name, outputs = self.header() if self.accept("function") else (None, [])
        statements = self.block()
        if name and self.accept("end", "endfunction"):
            self.skip_separators()
        if self.token == "function":
            raise self.error("cannot evaluate a further function")
        if self.token:
            raise self.unexpected("a statement")
        return Script(name, outputs, statements)

    def header(self) -> tuple[str, list[str]]:
        outputs = []
        if self.accept("["):
            while not self.accept("]"):
                outputs.append(self.name())
                self.accept(",")
        else:
            outputs.append(self.name())
        self.expect("=")
        # MATLAB goes by the file's name, so that the name here is often no valid one.
        rest = self.text[self.start : self.text.find("\n", self.start)]
        name = re.split(r"[(;,%#\s]", rest, maxsplit=1)[0]
        if self.kind not in ("name", "number"):
            raise self.unexpected("the function's name")
        self.end = self.start + len(name)
        self.advance()
        if self.accept("("):
            while not self.accept(")"):
                self.name()
                self.accept(",")
        return name, outputs

    def block(self) -> list[Node]:
        statements = []
        self.skip_separators()
        while self.token not in _BLOCK_ENDS:
            statements.append(self.statement())
            if self.token and self.token not in _SEPARATORS:
                raise self.unexpected("the end of the statement")
            self.skip_separators()
        return statements

    def statement(self) -> Node:
        position = self.start
        if self.token in _UNSUPPORTED:
            raise self.error(f"cannot evaluate {self.token!r} statements")
        if self.accept("return"):
            return Node("return", position)
        if self.accept("if"):
            with self.nested():
                return Node("if", position, self.branches())
        target = self.expression()
        return Node("assign", position, (target, self.expression())) if self.accept("=") else target

    def branches(self) -> list[tuple[Node | None, list[Node]]]:
        branches: list[tuple[Node | None, list[Node]]] = [(self.expression(), self.block())]
        while self.accept("elseif"):
            branches.append((self.expression(), self.block()))
        if self.accept("else"):
            branches.append((None, self.block()))
        if not self.accept("end", "endif"):
            raise self.unexpected("'end'")
        return branches

    def expression(self, lowest: int = 0, in_row: bool = False) -> Node:
        """In a row of a matrix, blanks separate: [1 -2] has two cells and [1 - 2] one."""
        with self.nested():
            left = self.operand(in_row, is_exponent=lowest > _POWER)
            while (level := self.precedence(in_row)) >= lowest:
                operands, operators = [left], []
                while self.precedence(in_row) == level:
                    operators.append(self.token)
                    self.advance()
                    operands.append(self.expression(level + 1, in_row))
                left = Node("chain", left.position, (operands, operators))
            return left

    def precedence(self, in_row: bool) -> int:
        is_sign = in_row and self.spaced and self.token in ("+", "-") and not self.text[self.end].isspace()
        return -1 if is_sign else _PRECEDENCE.get(self.token, -1)

    def operand(self, in_row: bool, is_exponent: bool) -> Node:
        position, operator = self.start, self.token
        if self.accept("-", "+", "~", "!"):
            return Node("prefix", position, (operator, self.expression(_POWER + is_exponent, in_row)))
        base, steps = self.primary(), []
        while not (in_row and self.spaced):
            start = self.start
            if self.accept("."):
                steps.append(Node("field", start, self.name()))
            elif self.accept("("):
                steps.append(Node("index", start, self.arguments(")")))
            elif self.accept("{"):
                steps.append(Node("content", start, self.arguments("}")))
            elif self.accept("'", ".'"):
                steps.append(Node("transpose", start))
            else:
                break
        return Node("path", position, (base, steps)) if steps else base

    def arguments(self, closing: str) -> list[Node]:
        arguments: list[Node] = []
        while not self.accept(closing):
            if arguments:
                self.expect(",")
            position = self.start
            arguments.append(Node("all", position) if self.accept(":") else self.expression())
        return arguments

    def primary(self) -> Node:
        position, token = self.start, self.token
        if self.kind == "number":
            if self.text[self.end].isalnum() or re.match(r"\.[0-9]", self.text[self.end : self.end + 2]):
                raise self.error(f"{shown(self.text[position : position + 40].split()[0])} is not a number")
            self.advance()
            return Node("constant", position, float(token.lower().replace("d", "e")))
        if self.kind == "name":
            return Node("end" if token == "end" else "name", position, self.name())
        if token in _STRINGS:
            match = _STRINGS[token].match(self.text, position)
            if match is None:
                raise self.error("this quote is never closed")
            self.end = match.end()
            self.advance()
            return Node("constant", position, match[1].replace(token * 2, token))
        if token in ("[", "{"):
            return self.rows("matrix", "]") if token == "[" else self.rows("cell", "}")
        if not self.accept("("):
            raise self.unexpected("a value")
        inner = self.expression()
        self.expect(")")
        return inner

    def rows(self, kind: str, closing: str) -> Node:
        position = self.start
        rows: list[list[Any]] = []
        positions: list[int] = []
        while self.token != closing:
            self.plain_rows(rows, positions)
            self.advance()
            start, row = self.start, []
            while self.token not in (";", "\n", closing):
                if not self.token:
                    opened = self.file.line_at(position)
                    raise self.error(f"the file ends inside the {kind} opened on line {opened}; is it truncated?")
                if self.token == "=":
                    raise self.error(f"the {kind} opened on line {self.file.line_at(position)} is never closed")
                row.append(self.expression(in_row=True))
                if not (self.accept(",") or self.spaced or self.token in (";", "\n", closing, "")):
                    raise self.unexpected("a blank or a comma")
            if row:
                rows.append(row)
                positions.append(start)
        self.advance()
        return Node(kind, position, (rows, positions))

    def plain_rows(self, rows: list[list[Any]], positions: list[int]) -> None:
        """Take rows of plain numbers whole. Nearly all of a case is such rows, and this is thirty times faster."""
        with suppress(ValueError):
            while match := _PLAIN_ROW.match(self.text, self.end):
                cells = match[1]
                if "," in cells and _EMPTY_CELL.search(cells):
                    return
                if row := list(map(float, cells.replace(",", " ").split())):
                    rows.append(row)
                    positions.append(self.end)
                if match.end() == self.end:
                    return
                self.end = match.end()
