"""MATPOWER cases give the grid that they describe, or the line and the cause of their fault."""

import math
import re

import pytest
from pytest import approx

from models.files.matpower import Grid, Line, Unit, read_case
from models.files.text import FileError

CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 100.0;
mpc.bus = [
  1 3 0 0 0 0 1 1 0 220 1 1.1 0.9;
  7 1 90.5 0 1.5 0 1 1 0 220 1 1.1 0.9;
];
mpc.gen = [
  1 0 0 Inf -Inf 1 100 1 200 20; % coal
  7 0 0 0 0 1 100 1 50 10;
];
mpc.gencost = [
  2 0 0 3 0.01 12 300 0 0 0;
  1 0 0 3 0 0 30 600 40 900;
];
mpc.branch = [
  1 7 0 0.1 0 80 0 0 0 0 1 -360 360;
];
"""
UNITS = [Unit(1, 1, 20, 200, 12, 0.01), Unit(2, 7, 10, 30, 20), Unit(2, 7, 0, 20, 30)]
BRANCH = "1 7 0 0.1 0 80 0 0 0 0 1 -360 360"


@pytest.fixture
def read(tmp_path):
    def saved_and_read(content):
        path = tmp_path / "case.m"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_case(path)

    return saved_and_read


SPELLINGS = {
    "clean": CASE,
    "Windows": CASE.replace("\n", "\r\n").encode("utf-16"),
    "commas": re.sub(r"(?<=[\df]) (?=[-\dI])", ",", CASE),
    "no semicolons": CASE.replace(";", ""),
    "one line": CASE.replace("% coal", "").replace("\n", " ").removeprefix("function mpc = small"),
    "continued": CASE.replace("90.5 ", "90.5 ... MW\n"),
    "block comment": CASE + "%{\nmpc.baseMVA = 0;\n%}\nend\n",
    "names": CASE + "mpc.bus_name = {\n'50% {A}';\n'B; C';\n};\n",
    "version 1": CASE.replace("mpc.", "").replace(" -360 360", ""),
    "reactive costs": CASE.replace("900;\n", "900;\n" + "2 0 0 1 5 0 0 0 0 0;\n" * 2),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_a_case_as_people_write_it(content, read, caplog):
    assert read(content) == Grid({1: 0, 7: 92}, UNITS, [Line(1, 7, 0.1, -80, 80)])
    assert not caplog.text


@pytest.mark.parametrize(
    ("branch", "expected"),
    [
        ("0.1 0 0 0 0 0 0 1 0 0", (0.1, -math.inf, math.inf, 0)),
        ("0.1 0 80 0 0 0.5 18 1 -360 360", (0.05, -80, 80, 10 * math.pi)),
        ("0.1 0 80 0 0 0 0 1 -1.8 30", (0.1, -10 * math.pi, 80, 0)),
        ("-0.1 0 80 0 0 0 0 1 -1.8 30", (-0.1, -80, 10 * math.pi, 0)),
    ],
)
def test_ratings_taps_shifts_and_angle_limits(branch, expected, read):
    assert read(CASE.replace(BRANCH, f"1 7 0 {branch}")).lines[0][2:] == approx(expected)


def test_what_is_left_out_is_named(read, caplog):
    content = CASE.replace("1 200", "0 200").replace(BRANCH, f"{BRANCH}; 9{BRANCH[1:]}")
    content = content.replace("0.9;\n]", "0.9;\n9 4 5 0 0 0 1 1 0 220 1 1.1 0.9]")
    grid = read(content + "mpc.dcline = [1 7 1];")
    assert grid == Grid({1: 0, 7: 92}, UNITS[1:], [Line(1, 7, 0.1, -80, 80)])
    for said in (r"gen, .*: 1\.", r"branch, .*: 2\.", r"isolated: 9\.", r"model: dcline\."):
        assert re.search(said, caplog.text)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (CASE, "", "has no 'mpc.bus'"),
        ("mpc.gencost", "mpc.cost", "has no 'mpc.gencost'"),
        ("360;\n];\n", "360;\n", "line 16: 'branch' is not closed"),
        ("0.9;\n];", "0.9;", "line 4: 'bus' is not closed"),
        (
            "360;\n];",
            "360;\n];\nmpc.bus(:, 3) = mpc.bus(:, 3) / 1e3;",
            "line 19: .* not plain data",
        ),
        ("360;\n];", "360;\n] / 100;", "line 18: '/ 100;' is not plain data"),
        ("100.0", "50/3", "line 3: baseMVA is '50/3'"),
        ("90.5", "NaN", "line 6: PD is 'NaN'"),
        ("90.5", "90,5", "line 6: has commas within numbers"),
        ("90.5 0", "90.5", "line 6: .* 12 columns, where 13"),
        ("  7 1 90", "  1 1 90", "line 6: the bus number 1 .* used above"),
        ("  7 0 0 0", "  8 0 0 0", "line 10: GEN_BUS is 8, and there is no such bus"),
        ("50 10", "5 10", "line 10: PMIN is 10, and so above PMAX"),
        ("  1 0 0 3 0 0 30 600 40 900;\n", "", "line 12: mpc.gencost has 1 rows for 2"),
        ("3 0.01 12", "2 0.01 12", "line 13: .* NCOST of 2"),
        ("3 0.01 12", "4 0.01 12", "line 13: .* degree above 2"),
        ("0.01", "-0.01", "line 13: the cost of generator 1 is concave"),
        ("40 900", "40 700", "line 14: the cost of generator 2 is not convex"),
        ("40 900", "30 900", "line 14: .* rising output"),
        ("-360 360", "20 30", "line 17: no flow meets"),
    ],
)
def test_an_unusable_case_names_the_line_and_the_cause(old, new, message, read):
    with pytest.raises(FileError, match=message):
        read(CASE.replace(old, new))
