import numpy as np
import pytest

from pyomo_stress.files.matlab.script import interpret
from pyomo_stress.files.matlab.source import assignments


def value_of(text):
    return interpret(text, "script", {})[0].variables["x"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2]", [[-1]]),
        ("x = [1-2, 3 +4\n5 , - 6 7]", [[-1, 3, 4], [5, -6, 7]]),
        ("a = 2; x = [a (3) a']", [[2, 3, 2]]),
        ("x = -2^2", [[-4]]),
        ("x = 2^-1^2", [[0.25]]),
        ("x = 2^3^2", [[64]]),
        ("x = 12/2/3*2", [[4]]),
        ("x = 1:2+2", [[1, 2, 3, 4]]),
        ("x = 2./[1 4]", [[2, 0.5]]),
        ("x = round([0.5 2.5 -0.5])", [[1, 3, -1]]),
        ("a = [1 2; 3 4]; x = a(2) + a(end, 1)", [[6]]),
        ("x = [1 2; 3 4]; x(x(:, 1) > 2, 2) = 0", [[1, 2], [3, 0]]),
        ("x = [1 2; 3 4]; x(1, :) = []; x(end + 1, :) = [5 6]", [[3, 4], [5, 6]]),
        ("a.b = 1; c = a; c.b = 2; x = a.b", [[1]]),
        ("if 0, x = 1; elseif 2 > 1, x = 2; else x = 3; end", [[2]]),
        ("x = 1; return\nx = 2", [[1]]),
    ],
)
def test_matlabs_rules(text, expected):
    assert value_of(text).tolist() == expected


def test_written_numbers_read_back_exactly():
    table = np.array([[1 / 3, -np.inf, 1e-300], [np.nan, 1e22, -7]])
    np.testing.assert_array_equal(value_of("\n".join(assignments("x", table))), table)
