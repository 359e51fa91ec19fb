"""Run a parsed case file. It has no loops and no access to anything but its own variables."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_ext.errors import InvalidFile
from pp_ext.formats import matlab_values as values
from pp_ext.formats.files import TextFile
from pp_ext.formats.matlab_syntax import MAX_NESTING, Node, parse, without_block_comments
from pp_ext.formats.matpower_columns import INDEX_FUNCTIONS

MAX_WORK = 200_000_000  # numbers computed in the whole file, which bounds both time and memory


@dataclass
class Workspace:
    """The variables at the end of a file, and for each dotted name the line of its assignment and of its rows."""

    function_name: str | None
    outputs: list[str]
    variables: dict[str, Any]
    lines: dict[str, int]
    row_lines: dict[str, list[int]]


def run(file: TextFile) -> Workspace:
    file = without_block_comments(file)
    script = parse(file)
    interpreter = _Interpreter(file)
    with np.errstate(all="ignore"):
        interpreter.run(script.statements)
    line_ends = np.flatnonzero(np.frombuffer(file.text.encode("ascii", "replace"), np.uint8) == ord("\n"))
    lines = {name: int(np.searchsorted(line_ends, start)) + 1 for name, start in interpreter.assigned_at.items()}
    rows = {name: (np.searchsorted(line_ends, starts) + 1).tolist() for name, starts in interpreter.rows_at.items()}
    return Workspace(script.name, script.outputs, interpreter.variables, lines, rows)


class _Interpreter:
    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.variables: dict[str, Any] = {}
        self.assigned_at: dict[str, int] = {}
        self.rows_at: dict[str, list[int]] = {}
        self.axis_lengths: list[int] = []  # what `end` means in each open subscript
        self.work = 0

    @contextmanager
    def located(self, position: int) -> Iterator[None]:
        try:
            yield
        except InvalidFile:
            raise
        except ValueError as error:
            raise self.file.error_at(position, f"cannot evaluate this statement: {error}") from None

    def spend(self, amount: int) -> None:
        self.work += amount
        if self.work > MAX_WORK:
            raise ValueError(f"the file computes more than the limit of {MAX_WORK:,} numbers")

    def counted(self, value: Any) -> Any:
        self.spend(value.size if isinstance(value, np.ndarray) else len(value))
        return value

    def run(self, statements: list[Node]) -> bool:
        """Returns whether a `return` was reached."""
        for statement in statements:
            with self.located(statement.position):
                if statement.kind == "return" or (statement.kind == "if" and self.run(self.chosen(statement))):
                    return True
                if statement.kind == "assign":
                    self.assign(*statement.parts)
                elif statement.kind == "name" and statement.parts == "define_constants":
                    for constants in INDEX_FUNCTIONS.values():
                        self.variables |= {name: values.matrix(number) for name, number in constants.items()}
                elif statement.kind != "if":
                    self.evaluate(statement)
                    raise ValueError("it assigns nothing; is the file truncated?")
        return False

    def chosen(self, statement: Node) -> list[Node]:
        for condition, block in statement.parts:
            if condition is None or values.is_true(self.evaluate(condition)):
                return block
        return []

    def assign(self, target: Node, source: Node) -> None:
        if target.kind == "matrix":
            return self.assign_constants(target, source)
        base, steps = target.parts if target.kind == "path" else (target, [])
        subscripted = bool(steps) and steps[-1].kind in ("index", "content")
        fields: list[Node] = steps[:-1] if subscripted else steps
        if base.kind != "name" or any(step.kind != "field" for step in fields) or len(fields) > MAX_NESTING:
            raise ValueError("only a variable, a field or a part of one can be assigned to")
        names = [base.parts, *(step.parts for step in fields)]
        value, dotted = self.evaluate(source), ".".join(names)
        owner = self.variables
        for name in names[:-1]:
            owner = owner.setdefault(name, {})
            if not isinstance(owner, dict):
                raise ValueError(f"{name!r} is not a struct")
        if subscripted:
            before = owner.get(names[-1], [] if steps[-1].kind == "content" else np.zeros((0, 0)))
            value = self.changed(before, steps[-1], value, deleting=source.kind == "matrix" and not source.parts[0])
            if len(value) != len(before):
                self.rows_at.pop(dotted, None)
            self.assigned_at.setdefault(dotted, target.position)
        else:
            value = self.copied(value)
            self.assigned_at[dotted] = target.position
            self.rows_at[dotted] = source.parts[1] if source.kind == "matrix" else []
        owner[names[-1]] = value
        return None

    def copied(self, value: Any, depth: int = 0) -> Any:
        """Assignment copies, so that a later change of a part can be made in place."""
        if depth > MAX_NESTING:
            raise ValueError(f"the nesting is deeper than the limit of {MAX_NESTING} levels")
        self.spend(100)
        if isinstance(value, dict):
            return {name: self.copied(field, depth + 1) for name, field in value.items()}
        if isinstance(value, list):
            return [self.copied(cell, depth + 1) for cell in value]
        return value if isinstance(value, str) else self.counted(value.copy())

    def changed(self, before: Any, step: Node, value: Any, deleting: bool) -> Any:
        if step.kind == "content":
            place = self.cell_position(before, step, spare=1)
            before[place : place + 1] = [self.copied(value)]
            return before
        before = values.matrix(before)
        subscripts = self.subscripts(step, before.shape)
        if deleting:
            return self.counted(values.delete(before, subscripts))
        after = values.store(before, subscripts, values.matrix(value))
        self.counted(values.select(after, subscripts) if after is before else after)
        return after

    def assign_constants(self, target: Node, source: Node) -> None:
        """[PQ, PV, REF, ...] = idx_bus"""
        function = source.parts[0] if source.kind == "path" and source.parts[1][0].parts == [] else source
        rows = target.parts[0]
        constants = INDEX_FUNCTIONS.get(function.parts, {}) if function.kind == "name" else {}
        are_names = len(rows) == 1 and all(isinstance(node, Node) and node.kind == "name" for node in rows[0])
        if not are_names or len(rows[0]) > len(constants):
            raise ValueError(f"several variables can only be assigned the outputs of {', '.join(INDEX_FUNCTIONS)}")
        for node, number in zip(rows[0], constants.values(), strict=False):
            self.variables[node.parts] = values.matrix(number)

    def evaluate(self, node: Node | float) -> Any:
        if isinstance(node, float):
            return values.matrix(node)
        match node.kind:
            case "constant":
                return node.parts if isinstance(node.parts, str) else values.matrix(node.parts)
            case "name":
                return self.variables[node.parts] if node.parts in self.variables else values.call(node.parts, [])
            case "end" if self.axis_lengths:
                return values.matrix(self.axis_lengths[-1])
            case "prefix":
                operand = self.counted(values.floats(self.evaluate(node.parts[1])))
                return -operand if node.parts[0] == "-" else operand if node.parts[0] == "+" else operand == 0
            case "chain":
                return self.chain(*node.parts)
            case "path":
                return self.path(*node.parts)
            case "matrix":
                return self.counted(self.matrix(*node.parts))
            case "cell":
                return [self.evaluate(cell) for row in node.parts[0] for cell in row]
        raise ValueError("'end' or ':' stands outside a subscript")

    def chain(self, operands: list[Node], operators: list[str]) -> np.ndarray:
        if operators[0] in ("&&", "||"):
            deciding = operators[0] == "||"
            decided = any(values.is_true(self.evaluate(operand)) == deciding for operand in operands)
            return values.matrix(decided == deciding)
        if operators[0] == ":":
            return self.counted(values.span([self.evaluate(operand) for operand in operands]))
        result = self.evaluate(operands[0])
        for operator, operand in zip(operators, operands[1:], strict=True):
            result = self.counted(values.operate(operator, result, self.evaluate(operand)))
        return result

    def path(self, base: Node, steps: list[Node]) -> Any:
        if base.kind == "name" and base.parts not in self.variables and steps[0].kind == "index":
            arguments = [self.counted(self.evaluate(argument)) for argument in steps[0].parts]
            value, steps = self.counted(values.call(base.parts, arguments)), steps[1:]
        else:
            value = self.evaluate(base)
        for step in steps:
            if step.kind == "field":
                if not isinstance(value, dict) or step.parts not in value:
                    raise ValueError(f"there is no field {step.parts!r}")
                value = value[step.parts]
            elif step.kind == "content":
                place = self.cell_position(value, step)
                value = value[place]
            elif step.kind == "transpose":
                value = value if isinstance(value, list) else values.matrix(value).T
            else:
                value = self.counted(values.select(value, self.subscripts(step, values.matrix(value).shape)))
        return value

    def cell_position(self, cells: Any, step: Node, spare: int = 0) -> int:
        subscripts = self.subscripts(step, (len(cells), 1)) if isinstance(cells, list) else []
        if len(subscripts) != 1 or subscripts[0] is None or subscripts[0].size != 1 or subscripts[0].dtype == bool:
            raise ValueError("braces take one cell of a cell array by one number")
        return int(values.positions(subscripts[0], len(cells) + spare)[0])

    def subscripts(self, step: Node, shape: tuple[int, ...]) -> list[values.Subscript]:
        if len(step.parts) not in (1, 2):
            raise ValueError("a matrix takes one or two subscripts")
        subscripts = []
        for node, length in zip(step.parts, shape if len(step.parts) == 2 else [shape[0] * shape[1]], strict=True):
            self.axis_lengths.append(length)
            subscript = None if node.kind == "all" else values.matrix(self.evaluate(node))
            self.spend(length if subscript is None else subscript.size)
            subscripts.append(subscript)
            self.axis_lengths.pop()
        return subscripts

    def matrix(self, rows: list[list[Any]], positions: list[int]) -> Any:
        blocks = []
        for row, position in zip(rows, positions, strict=True):
            if isinstance(row[0], float):
                blocks.append(np.array([row]))
            else:
                with self.located(position):
                    blocks.append(self.counted(values.concatenate([self.evaluate(cell) for cell in row], axis=1)))
        widths = [block.shape[1] if isinstance(block, np.ndarray) and block.size else 0 for block in blocks]
        counts = Counter(filter(None, widths))
        if len(counts) > 1:
            usual = counts.most_common(1)[0][0]
            odd = next(row for row, width in enumerate(widths) if width not in (0, usual))
            raise self.file.error_at(positions[odd], f"ragged row: it has {widths[odd]} columns, and others {usual}")
        return values.concatenate(blocks, axis=0)
