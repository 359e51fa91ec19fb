"""The interpreter of case files. The expected values are MATLAB's."""

from pathlib import Path

import numpy as np
import pytest

import pp_ext as px
from pp_ext.formats import matlab_interpreter, matlab_syntax
from pp_ext.formats.files import TextFile


def run(text):
    return matlab_interpreter.run(TextFile(Path("case.m"), text + "\n")).variables


VALUES = [
    ("x = [1 -2, 3 - 4 +5 + 6]", [[1, -2, -1, 11]]),
    ("x = [1 - 2]", [[-1]]),
    ("a = 2; x = [a (1) a(1)]", [[2, 1, 2]]),
    ("x = [-2^2, 2^-1, 2^3^2, 2^-1^2, 1/2*4, 1d2, 5.e-1]", [[-4, 0.5, 64, 0.25, 2, 100, 0.5]]),
    ("x = [1 2 ... more\n 3; % note ]\n 4, 5, 6,\n]", [[1, 2, 3], [4, 5, 6]]),
    ("x = [1 2...\n 3]", [[1, 2, 3]]),
    ("x = 1;\n%{\nx = 2;\n %{\n %}\nx = 3;\n%}\n%{ no block\nx = x + 1;", [[2]]),
    ("x = [1 2; 3 4]'; x = 12./x(:, end)", [[4], [3]]),
    ("x = [1 2; 3 4]; y = x; y(1, 1) = 9;", [[1, 2], [3, 4]]),
    ("s.m = [1 2]; t = s; t.m(1) = 5; x = s.m", [[1, 2]]),
    ("x = [1 2; 3 4]; x(x > 2) = 0; x(end + 1, :) = [5; 6]; x(1, :) = []", [[0, 0], [5, 6]]),
    ("m = [1 2; 3 4]; x = [m(2:3) find(m(:, 1) > 1) size(m, 2) sum(m)]", [[3, 2, 2, 2, 4, 6]]),
    ("x = [zeros(2, 1) [1; 2]; 5:-2:3]", [[0, 1], [0, 2], [5, 3]]),
    ("x = [12/sqrt(9) round(-2.5) max(1, 2) sin(acos(0.6)) -Inf]", [[4, -3, 2, 0.8, -np.inf]]),
    ("if 0, x = nothing; elseif 1 || nothing\n x = 2; else x = 3; end", [[2]]),
    ("x = 1; if x, return, end\nx = 2;", [[1]]),
    ("define_constants; x = [QD PMIN ANGMIN MU_PMAX PF COST]", [[4, 10, 12, 22, 14, 5]]),
    ("[a, b, c, d, e, f, g, h, i, j, k, x] = idx_brch();", [[14]]),
]


@pytest.mark.parametrize(("text", "expected"), VALUES)
def test_value(text, expected):
    np.testing.assert_allclose(run(text)["x"], np.array(expected, float), strict=True)


def test_text():
    assert run("""x = {'it''s % ...' "b"; ['c' 'd'] ''}; x{2} = 'B';""")["x"] == ["it's % ...", "B", "cd", ""]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("x = loadcase('case9');", "'loadcase' is neither"),
        ("disp(1)", "'disp' is neither"),
        ("for k = 1:3, end", "'for'"),
        ("x = [1 2] * [3; 4];", "between matrices"),
        ("x = [1 2] + [1 2 3];", "do not match"),
        ("x = [1 2]; y = x(3);", "index 3"),
        ("x = sqrt(-1);", "no real value"),
        ("x = [1.2.3 4];", "not a number"),
        ("x = [1,, 2];", "expected a value"),
        ("x = 'open", "never closed"),
        ("x = " + "(" * 5000 + "1" + ")" * 5000, "nesting"),
        ("x = " + "-" * 5000 + "1", "nesting"),
        ("if 1, " * 5000, "nesting"),
        ("x = 1;" + "x = {x};" * 500, "nesting"),
        ("x = zeros(1e5, 1e5);", "larger than the limit"),
        ("x = 1:1e12;", "larger than the limit"),
        ("x(1e6, 1e6) = 1;", "larger than the limit"),
    ],
    ids=lambda value: value[:30],
)
def test_statement_is_refused_with_its_line(statement, cause):
    with pytest.raises(px.InvalidFile, match=cause) as error:
        run(f"a = 1;\n%{{\n\n%}}\n{statement}")
    assert error.value.line == 5


def test_ordinary_nesting_and_long_sums_are_allowed():
    assert run("x = " + "(" * 60 + "1" + ")" * 60 + "+1" * 2000)["x"] == 2001


@pytest.mark.parametrize("doubling", ["x = [x x];", "x = {x, x};"])
def test_work_is_bounded(doubling, monkeypatch):
    monkeypatch.setattr(matlab_interpreter, "MAX_WORK", 100_000)
    with pytest.raises(px.InvalidFile, match="computes more than the limit"):
        run("x = 1;" + doubling * 60)


def test_symbols_are_bounded(monkeypatch):
    monkeypatch.setattr(matlab_syntax, "MAX_TOKENS", 100)
    assert run("x = [" + "1 2 3\n" * 100 + "]")["x"].shape == (100, 3)
    with pytest.raises(px.InvalidFile, match="symbols"):
        run("x = 1" + "+1" * 100)
