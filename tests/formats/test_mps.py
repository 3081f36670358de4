"""MPS + AUX files, and the command that solves them."""

import gzip
import json
import re
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pages import ROOT
from pyomo.repn import generate_standard_repn

import pyomo_bighype as bh
from pyomo_bighype.command import main
from pyomo_bighype.formats import text

# The follower buys the fewest crates that cover two thirds of the order less a third. For orders
# of 0 to 5 that is 0, 1, 1, 2, 3, 3 crates, so 3 order - 5 crates + 1 is least at 4: it is -2.
MPS = """NAME crates
ROWS
 L  limit
 N  loss
 G  cover
COLUMNS
    m1  'MARKER'  'INTORG'
    crates  loss  -5  cover  3
    order  loss  3  cover  -2
    order  limit  1
    m2  'MARKER'  'INTEND'
RHS
    rhs  limit  5  cover  -1
    rhs  loss  -1
BOUNDS
 UP  bound  crates  5
 UP  bound  order  6
ENDATA
"""
BY_INDEX = "N 1\nM 1\nLC 0\nLR 1\nLO 1\nOS 1\n"
BY_NAME = (
    "@NUMVARS\n1\n@NUMCONSTRS\n1\n@VARSBEGIN\ncrates 1\n@VARSEND\n"
    "@CONSTRSBEGIN\ncover\n@CONSTRSEND\n@NAME\nsome crates\n@MPS\np.mps\n"
)
# Without the item worth 5 the best load is worth 7. Any other ban leaves 8 or 9.
KNAPSACK = (
    "ROWS\n N worth\n L room\nCOLUMNS\n a worth -6 room 4\n b worth -5 room 3\n c worth -4 room 2\n"
    " d worth -3 room 2\nRHS\n r room 5\nBOUNDS\n BV b a\n BV b b\n BV b c\n BV b d\nENDATA\n"
)
BANS = (
    "N 4 M 5 LC 4 LC 5 LC 6 LC 7 LR 1 LR 2 LR 3 LR 4 LR 5\nLO -6 LO -5 LO -4 LO -3 OS 1\n"
    "IC 1 IC 1 IC 1 IC 1\nIB 1\n"
)


@pytest.fixture
def files(tmp_path):
    def write(mps=MPS, aux=BY_INDEX, name="p.mps", encode=str.encode):
        (tmp_path / name).write_bytes(encode(mps))
        (tmp_path / "p.aux").write_bytes(encode(aux))
        return tmp_path / name

    return write


def content(m):
    """Each player's variables, rows and objective, in plain numbers."""

    def terms(expression):
        repn = generate_standard_repn(expression)
        return {v.index(): a for v, a in zip(repn.linear_vars, repn.linear_coefs)}, repn.constant

    return [
        (
            {name: (*v.bounds, v.is_integer()) for name, v in variables.items()},
            {name: (c.lb, terms(c.body)[0], c.ub) for name, c in block.constraints.items()},
            terms(int(block.objective.sense) * block.objective.expr),
        )
        for block, variables in ((m, m.x), (m.follower, m.follower.y))
    ]


CRATES = [
    ({"order": (0, 6, True)}, {"limit": (None, {"order": 1}, 5)}, ({"crates": -5, "order": 3}, 1)),
    (
        {"crates": (0, 5, True)},
        {"cover": (-1, {"crates": 3, "order": -2}, None)},
        ({"crates": 1}, 0),
    ),
]


def solved(m):
    pyo.assert_optimal_termination(pyo.SolverFactory("bighype.mip").solve(m, solver="highs"))
    return pyo.value(m.objective)


@pytest.mark.parametrize(
    "aux",
    [
        BY_INDEX,
        BY_NAME,
        "OS -1 LO -1.0 LR cover LC crates M 1 N 1",
        BY_NAME.replace("CONSTRS", "CONSTR") + "# made by a script\n",
        "@OBJSENSE\nMAX\n@NAME\n" + BY_NAME.replace("crates 1", "crates -1."),
    ],
)
def test_each_variant_of_the_aux_file(files, aux):
    assert content(bh.read_mps(files(aux=aux))) == CRATES


@pytest.mark.parametrize(
    "encode",
    [
        lambda s: s.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda s: s.replace("\n", "\r").encode("utf-16"),
        lambda s: s.replace("NAME crates", "* größe").encode("latin-1") + b"\x1a",
        lambda s: re.sub(" +", "\t", s).replace("\n", " \n\n").encode(),
        lambda s: re.sub("(?m)^ +", "", s).rstrip().encode(),
        lambda s: gzip.compress(s.encode()),
    ],
)
def test_files_as_other_programs_save_them(files, encode):
    assert content(bh.read_mps(files(encode=encode))) == CRATES


def test_interdiction(files):
    m = bh.read_mps(files(KNAPSACK, BANS))
    assert solved(m) == 7
    assert m.x.extract_values() == {"a": 0, "b": 1, "c": 0, "d": 0}


@pytest.mark.parametrize("name", ["007", "1e3", "RHS", "ENDATA", "=A1", "größe", "#1", "x[1,'a']"])
def test_names_stay_text(files, name):
    m = bh.read_mps(files(MPS.replace("crates", name), BY_NAME.replace("crates", name)))
    assert list(m.follower.y) == [name]


def test_the_fixed_format_with_spaces_in_names(files):
    def line(*fields):
        return " {:2} {:8}  {:8}  {:>12}\n".format(*fields, "", "")

    mps = "ROWS\n" + line("N", "my loss") + line("L", "row one") + "COLUMNS\n"
    mps += line("", "col a", "row one", 2) + line("", "col b", "my loss", 3) + "ENDATA"
    leader, follower = content(bh.read_mps(files(mps, BY_INDEX.replace("LR 1", "LR 0"))))
    assert (leader[2], follower[1]) == (({"col b": 3}, 0), {"row one": (None, {"col a": 2}, 0)})


def test_an_lp_file(files):
    lp = (
        "min\n loss: -5 crates + 3 order + 1\nst\n limit: order <= 5\n"
        " cover: 3 crates - 2 order >= -1\nbounds\n crates <= 5\n order <= 6\n"
        "general\n crates order\nend\n"
    )
    assert content(bh.read_mps(files(lp, BY_NAME.replace("@MPS", "@LP"), "p.lp"))) == CRATES


@pytest.mark.parametrize(
    "old, new, line, cause",
    [
        ("cover  3", "cover  3,5", 8, "'3,5' is not a number"),
        ("cover  3", "cover  nan", 8, "not a number"),
        ("cover  3", "covers  3", 8, "'covers' is not declared"),
        ("cover  3", "cover  1e-15", 8, "too small"),
        ("cover  3", "cover", 8, "one or two rows"),
        ("order  limit", "order  cover", 10, "second value"),
        ("order  limit", "crates  limit", 10, "comes again"),
        ("bound  order", "bound  orders", 17, "'orders' is not in COLUMNS"),
        ("bound  order", "bound  crates", 17, "second upper bound"),
        ("order  6", "order  -6", 17, "negative upper bound"),
        ("UP  bound  order", "SC  bound  order", 17, "'SC'"),
        ("rhs  loss", "other  loss", 14, "second set"),
        (" G  cover", " G  limit", 5, "declared twice"),
        ("ENDATA", "QUADOBJ\n order order 1\nENDATA", 18, "'QUADOBJ' is no section"),
        ("ENDATA", "ENDATA\nmore text here", 19, "after ENDATA"),
        ("  6\nENDATA", "", 17, "cut off"),
    ],
)
def test_a_fault_in_the_mps_file(files, old, new, line, cause):
    with pytest.raises(bh.BilevelError, match=f"p.mps, line {line}: .*{cause}"):
        bh.read_mps(files(MPS.replace(old, new)))


@pytest.mark.parametrize(
    "mps, aux, line, cause",
    [
        (MPS, BY_INDEX.replace("LO", "L0"), 5, "'L0' is no key"),
        (MPS, BY_INDEX.replace("N 1", "N 2"), 1, "N is 2, but the file lists 1"),
        (MPS, BY_INDEX.replace("LR 1", "LR 2"), 4, "no row 2"),
        (MPS, BY_INDEX.replace("LC 0", "LC -1"), 3, "no column named '-1'"),
        (MPS, BY_INDEX.replace("OS 1", "OS 0"), 6, "OS is '0'"),
        (MPS, BY_INDEX.replace("M 1", "M 2 LR 1"), 4, "listed twice"),
        (MPS, BY_INDEX + "OS -1", 7, "second time"),
        (MPS, BY_NAME.replace("crates 1", "boxes 1"), 6, "no column named 'boxes'"),
        (MPS, BY_NAME.replace("@VARSEND\n", ""), 7, "before @VARSEND"),
        (KNAPSACK, BANS.replace("IC 1\n", "\n"), 4, "IC is given 3 times"),
    ],
)
def test_a_fault_in_the_aux_file(files, mps, aux, line, cause):
    with pytest.raises(bh.BilevelError, match=f"p.aux, line {line}: .*{cause}"):
        bh.read_mps(files(mps, aux))


def test_a_file_that_is_cut_off_anywhere_is_refused(files):
    cases = [(MPS[:k], BY_INDEX) for k in range(len(MPS) - 1)]
    cases += [(MPS, BY_INDEX[:k]) for k in range(len(BY_INDEX) - 1)]
    cases += [(MPS, BY_NAME[:k]) for k in range(BY_NAME.index("\n@NAME"))]
    cases += [(KNAPSACK, BANS[:k]) for k in range(len(BANS) - 1)]
    for case in cases:
        with pytest.raises(bh.BilevelError, match=r"p\.(mps|aux)"):
            bh.read_mps(files(*case))
    with pytest.raises(bh.BilevelError, match="cut off"):
        bh.read_mps(files(encode=lambda s: gzip.compress(s.encode())[:-9]))


def test_the_limit_of_size_counts_unpacked_text(files, monkeypatch):
    monkeypatch.setattr(text, "MAX_BYTES", 10_000)
    path = files(MPS + "\n" * 10_000, name="p.mps.gz", encode=lambda s: gzip.compress(s.encode()))
    with pytest.raises(bh.BilevelError, match=r"limit of 0\.01 MB"):
        bh.read_mps(path)


def test_where_the_aux_file_is(files, tmp_path):
    path = files()
    other = (tmp_path / "p.aux").rename(tmp_path / "other")
    with pytest.raises(bh.BilevelError, match=r"no p\.aux beside it"):
        bh.read_mps(path)
    assert content(bh.read_mps(str(path), aux=str(other))) == CRATES


@pytest.mark.parametrize("name", ["copy.mps", "copy.mps.gz"])
def test_a_file_comes_back_as_it_was(files, tmp_path, name):
    bh.write_mps(bh.read_mps(files()), tmp_path / name)
    assert content(bh.read_mps(tmp_path / name)) == CRATES
    assert "@VARSBEGIN\ncrates 1.0\n" in (tmp_path / "copy.aux").read_text()
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")
    bh.write_mps(bh.read_mps(files(KNAPSACK, BANS)), tmp_path / name)
    assert solved(bh.read_mps(tmp_path / name)) == 7


def own_model():
    m = pyo.ConcreteModel()
    m.p = pyo.Var(["a b", "a_b", "@VARSEND\n"], bounds=(-1.5, 3e10), domain=pyo.Integers)
    m.fixed, m.f = pyo.Var(), bh.Follower()
    m.fixed.fix(2)
    m.f.y, m.f.idle = pyo.Var(domain=pyo.Integers), pyo.Var(bounds=(None, -2))
    m.f.band = pyo.Constraint(expr=(1, m.f.y + m.p["a b"] / 8 + m.fixed, 7))
    m.f.tie = pyo.Constraint(expr=m.f.y == 2 * m.p["a_b"])
    m.f.gain = pyo.Objective(expr=3 * m.f.y, sense=pyo.maximize)
    m.goal = pyo.Objective(expr=m.f.y + 4, sense=pyo.maximize)
    return m


def test_a_users_model_is_written_whole(tmp_path):
    bh.write_mps(own_model(), tmp_path / "own.mps")
    copy = bh.read_mps(tmp_path / "own.mps")
    leader, follower = content(copy)
    assert list(leader[0].values()) == [(-1, 3e10, True)] * 3
    assert leader[2] == ({"f.y": -1}, -4) and copy.objective.sense == pyo.maximize
    assert follower[0] == {"f.y": (None, None, True), "f.idle": (None, -2, False)}
    first, second, _ = leader[0]
    assert follower[1]["f.band"] == (-1, {first: 1 / 8, "f.y": 1}, 5)
    assert follower[1]["f.tie"] == (0, {second: -2, "f.y": 1}, 0)
    assert follower[2] == ({"f.y": -3}, 0)


def test_what_a_file_cannot_hold_is_refused(tmp_path):
    m = own_model()
    m.goal.expr += m.f.y**2
    with pytest.raises(bh.BilevelError, match="'goal' is not linear"):
        bh.write_mps(m, tmp_path / "own.mps")
    m.g = m.f.clone()
    with pytest.raises(bh.BilevelError, match="'g' is a second"):
        bh.write_mps(m, tmp_path / "own.mps")
    assert not list(tmp_path.iterdir())


def test_the_command_prints_and_writes_the_solution(files, tmp_path):
    command = [
        sys.executable,
        "-m",
        "pyomo_bighype",
        "solve",
        files(),
        "--solution",
        tmp_path / "s",
    ]
    lines = subprocess.check_output(command, text=True, cwd=ROOT).splitlines()
    assert lines[:3] == ["status:    optimal", "objective: -2", "bound:     -2"]
    report = json.loads((tmp_path / "s").read_text())
    assert (report["leader"], report["follower"]) == ({"order": 4}, {"crates": 3})


def test_the_commands_exit_codes(files, capsys):
    assert main(["solve", str(files(MPS.replace("limit  5", "limit  -1")))]) == 1
    assert "infeasible\nobjective: none" in capsys.readouterr().out
    path = str(files())
    for wrong in (["--solution", path], ["--time-limit", "-1"], ["--aux", path]):
        assert main(["solve", path, *wrong]) == 2
        assert capsys.readouterr().err.startswith("bighype: ")
    assert content(bh.read_mps(path)) == CRATES
