"""A .m file reads the same however it is laid out, or is refused with its line."""

import tempfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pyomo_stress.errors import InputError
from pyomo_stress.files import limits
from pyomo_stress.grid.loading import load_grid
from pyomo_stress.grid.matpower.reading import read_m
from tests.grid.samples import FOUR_BUS, four_bus_tables, load_text

CLEAN = load_grid(four_bus_tables()).fingerprint
SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=100)
SAME = {
    "commas": FOUR_BUS.replace("0  1  1  0  110", "0,1 ,1, 0 , 110"),
    "continued": FOUR_BUS.replace("110  1", "110 ... kV; 7\n 1"),
    "one line": FOUR_BUS.replace(";\n", "; "),
    "no semicolons": FOUR_BUS.replace(";", ""),
    "comments": FOUR_BUS.replace("0.9;\n", "0.9; % it's ]; 5\n%5 1 0 0 0 0 1 1 0 110 1 1.1 0.9;\n"),
    "block comment": FOUR_BUS + "%{\nmpc.baseMVA = 1;\n %{\n%}\nmpc.bus = [];\n%}\n",
    "exponents": FOUR_BUS.replace("0.08", "8d-2").replace("0.09", "+9.E-2").replace("0.10", ".1"),
    "arithmetic": FOUR_BUS.replace("60  25", "120/2  sqrt(625)").replace("40  15", "50 - 10  -(-15)"),
    "other name": FOUR_BUS.replace("mpc", "grid_2030"),
    "script": FOUR_BUS.partition("\n")[2],
    "closed function": FOUR_BUS + "end\n",
    "extra tables": FOUR_BUS + "mpc.notes = {'a;b', '50% ]'; 'it''s', \"x\"};\nmpc.if.map = [1 -2];\n",
    "extra columns": FOUR_BUS.replace("0.9;", "0.9 Inf -Inf NaN 4;"),
    "disabled block": FOUR_BUS + "fixed = 0;\nif fixed\n for k = 1:3\n mpc.bus(k, 3) = f(k);\n end\nend\n",
    "converted": FOUR_BUS.replace("60  25", "6e4  25e3")
    + "define_constants;\nmpc.bus(3, [PD, QD]) = mpc.bus(3, [PD QD]) / 1e3;\n",
    "version 1": FOUR_BUS.replace("function mpc", "function [baseMVA, bus, gen, branch]")
    .replace("mpc.version = '2';", "")
    .replace("mpc.", ""),
    "windows": FOUR_BUS.replace("\n", "\r\n"),
}


@pytest.mark.parametrize("text", SAME.values(), ids=SAME)
def test_layouts(tmp_path, text):
    assert load_text(tmp_path, text).fingerprint == CLEAN


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "latin-1"])
def test_encodings(tmp_path, encoding):
    text = FOUR_BUS + "mpc.bus_name = {\n'Köln';\n'a; b';\n'5% c';\n'd''e';\n};\n"
    assert load_text(tmp_path, text, "CASE.M", encoding).buses.name.tolist() == ["Köln", "a; b", "5% c", "d'e"]


@pytest.mark.parametrize(
    "statement",
    [
        "mpc = scale_load(2, mpc);",
        "for k = 1:4, mpc.bus(k, 3) = 0; end",
        "eval('mpc.baseMVA = 1');",
        "more_changes",
        "mpc.bus(:, 3) = rand(4, 1);",
        "mpc.bus(:, 3) = mpc.bus(:, 3) * [1 2; 3 4];",
        "mpc.bus(1, 3) = sqrt(-1);",
        "mpc.bus(1, 3) = 3i;",
        "if exist('x'), mpc.baseMVA = 1; end",
        "mpc.('baseMVA') = 1;",
        "x = zeros(1e6, 1e6);",
        "x = " + "(" * 1000 + "1" + ")" * 1000,
        "x = " + "-" * 1000 + "1",
    ],
    ids=lambda statement: statement[:30],
)
def test_other_statements_are_refused_with_their_line(tmp_path, statement):
    with pytest.raises(InputError, match="line 20: "):
        load_text(tmp_path, FOUR_BUS + statement)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("60  25", "60", "line 7: this row has 12 values"),
        ("60  25", "60,5  25", "line 7: this row has 14 values"),
        ("60  25", "NaN  25", "line 7 .*bus 3 has Pd = NaN"),
        ("4  1  40", "3  1  40", "line 8 .*duplicate"),
        ("2  4  0.01", "2  9  0.01", "line 17 .*unknown bus"),
        ("0.01  0.10", "0  0", "line 17 .*zero impedance"),
        ("0.98  2  1;\n];", "0.98  2  1;", "line 14: .*never closed"),
        ("baseMVA = 100", "baseMVA = 0", "baseMVA"),
        ("100  1  ", "100  0  ", "no reference"),
    ],
)
def test_bad_data_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        load_text(tmp_path, FOUR_BUS.replace(old, new))


@pytest.mark.parametrize(("limit", "value"), [("BUSES", 3), ("GRID_BYTES", 100)])
def test_limits(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(limits, limit, value)
    with pytest.raises(InputError, match="limit"):
        load_text(tmp_path, FOUR_BUS)


@pytest.mark.parametrize("row_end", [";\n", "\n", ";", "; % a remark\n"])
def test_too_many_buses_are_refused_before_parsing(tmp_path, monkeypatch, row_end):
    monkeypatch.setattr(limits, "BUSES", 3)
    monkeypatch.setattr("pyomo_stress.grid.matpower.reading.interpret", None)
    with pytest.raises(InputError, match="has 4 buses, and the limit is 3"):
        load_text(tmp_path, FOUR_BUS.replace("0.9;\n", f"0.9{row_end}"))


@pytest.mark.parametrize(
    "text",
    [
        *SAME.values(),
        FOUR_BUS.replace("  110", " ...\n% kV\n  110"),
        FOUR_BUS.replace("0.9;\n", "0.9; % 1; 2\n\n%{\n5 1\n%}\n"),
    ],
)
def test_only_real_rows_count_towards_the_bus_limit(tmp_path, monkeypatch, text):
    monkeypatch.setattr(limits, "BUSES", 4)
    assert load_text(tmp_path, text).fingerprint == CLEAN


def _spelled(number, random):
    if np.isinf(number):
        return random.choice(["Inf", "inf"] if number > 0 else ["-Inf", "-inf"])
    spellings = [repr(number), f"{number:+.17e}", f"{number:.17E}", f"{number:.17e}".replace("e", "d")]
    return random.choice(
        [*spellings, f"({number!r})", f"{number * 2!r}/2"] if random.random() < 0.05 else spellings[:3]
    )


@SEEDED
@given(st.randoms(use_true_random=True))
def test_any_formatting_reads_back_equal(random):
    name, tables, text = random.choice(["mpc", "s", "my_case"]), {}, ""
    for table, least in {"bus": 13, "gen": 10, "branch": 11}.items():
        shape = random.randint(1, 6), least + random.randint(0, 3)
        values = [
            random.choice([0.0, 1.0, np.inf, -np.inf, random.gauss(0, 99), random.random() * 1e-9]) for _ in range(99)
        ]
        tables[table] = np.reshape(random.choices(values, k=shape[0] * shape[1]), shape)
        gaps = random.choice([[" "], ["\t", "  "], [",", " , ", " "], [" ", " ... more; ]\n", ", ...\n"]])
        ends = random.choice([[";\n"], [";", "\n", ";\n\n"], ["; % 1 2 'x ]\n", "\n%{\n9 9;\n%}\n", ",;\n"]])
        text += f"{name}.{table}{random.choice(['=[', ' = [' + chr(10), ' = ...' + chr(10) + '[ '])}"
        for first, *rest in tables[table].tolist():
            text += _spelled(first, random) + "".join(random.choice(gaps) + _spelled(number, random) for number in rest)
            text += random.choice(ends)
        text += random.choice(["];\n", "]\n", "]; ", "], "])
    text = random.choice([f"function {name} = case_x\n", "% no function\n"]) + f"{name}.baseMVA = 10;\n{text}"
    text = text.replace("\n", random.choice(["\n", "\r\n", "\r"]))
    case = read_m(text.encode(random.choice(["utf-8", "utf-8-sig", "utf-16"])), "case")
    for table, values in tables.items():
        np.testing.assert_array_equal(getattr(case, table), values)


def test_a_truncated_file_is_never_another_grid(tmp_path):
    for length in range(len(FOUR_BUS)):
        with suppress(InputError):
            assert load_text(tmp_path, FOUR_BUS[:length]).fingerprint == CLEAN


_PIECES = [
    *"[](){};,'\"%=:.-+*/^~\n 019eE\0é",
    "...",
    "end",
    "if ",
    "mpc",
    "mpc.bus",
    "Inf",
    "NaN",
    "1e308",
    "[]",
    "%{\n",
]


@settings(SEEDED, max_examples=400)
@given(st.randoms(use_true_random=True))
def test_any_mutation_loads_or_raises_input_error(random):
    text = random.choice(list(SAME.values()))
    for _ in range(random.randint(1, 3)):
        at = random.randrange(len(text)) if random.random() < 0.5 else len(text) - random.randrange(90)
        text = text[:at] + random.choice([*_PIECES, ""]) + text[at + random.choice([0, 0, 1, 7]) :]
    with tempfile.TemporaryDirectory() as folder, suppress(InputError):
        grid = load_text(Path(folder), text)
        assert np.isfinite(grid.ybus.data).all()
        assert grid.reference.any()
