"""The single-level part of a problem, which HiGHS reads from a file and writes to one."""

import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from pyomo_bighype.errors import BilevelError
from pyomo_bighype.formats.syntax import SMALLEST_ENTRY, checked_mps
from pyomo_bighype.formats.text import Text
from pyomo_bighype.numerics.arrays import Array, Box, Sparse


@dataclass(frozen=True, eq=False)
class Instance:
    """Optimise cost @ z + offset, with matrix @ z within `sides` and z within `bounds`."""

    name: str
    columns: list[str]
    rows: list[str]
    cost: Array
    offset: float
    maximises: bool
    matrix: Sparse
    sides: Box
    bounds: Box
    integer: Array


def read_instance(path: Path) -> Instance:
    """An MPS file, or an LP file if its name says so."""
    text = Text(path)
    if path.name.lower().removesuffix(".gz").endswith(".lp"):
        if not any(line.strip().lower() == "end" for line in reversed(text.lines)):
            raise text.cut_off("without End, which closes an LP file")
        return _through_highs(text, text.lines, "copy.lp")
    checked = checked_mps(text)
    instance, rows = _through_highs(text, checked.copy, "copy.mps"), list(checked.rows)
    return replace(
        instance,
        name=checked.name,
        columns=list(checked.columns),
        rows=[rows[int(name[1:])] for name in instance.rows],
    )


def mps_text(instance: Instance) -> str:
    lp, matrix = highspy.HighsLp(), instance.matrix.tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.model_name_, lp.col_names_, lp.row_names_ = instance.name, instance.columns, instance.rows
    # HiGHS 1.13 sets no integer marker at a column without entries, so each gets a cost for now.
    is_empty = (np.diff(matrix.indptr) == 0) & (instance.cost == 0)
    lp.col_cost_, lp.offset_ = instance.cost + is_empty, instance.offset
    lp.sense_ = highspy.ObjSense.kMaximize if instance.maximises else highspy.ObjSense.kMinimize
    lp.col_lower_, lp.col_upper_ = instance.bounds
    lp.row_lower_, lp.row_upper_ = instance.sides
    lp.a_matrix_.start_, lp.a_matrix_.index_ = matrix.indptr, matrix.indices
    lp.a_matrix_.value_ = matrix.data
    lp.integrality_ = [highspy.HighsVarType(int(whole)) for whole in instance.integer]
    highs, complaints = _highs()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "copy.mps")
        failed = highspy.HighsStatus.kError
        if highs.passModel(lp) == failed or highs.writeModel(str(path)) == failed:
            raise BilevelError(f"HiGHS cannot write this model: {' '.join(complaints)}")
        lines = path.read_text(encoding="utf-8").splitlines()
    empty = {instance.columns[j] for j in np.flatnonzero(is_empty)}
    for k in range(lines.index("COLUMNS") + 1, lines.index("RHS")):
        if (words := lines[k].split())[0] in empty and words[1] != "'MARKER'":
            lines[k] = lines[k].rstrip().removesuffix(words[-1]) + "0"
    return "\n".join(lines) + "\n"


def _highs() -> tuple[Any, list[str]]:
    """A HiGHS that keeps every number as it is, and the list that receives its errors."""
    highs, complaints = highspy.Highs(), []

    def note(event: Any) -> None:
        if event.message.startswith("ERROR"):
            complaints.append(" ".join(event.message.split()[1:]))

    highs.setOptionValue("log_to_console", False)
    highs.setOptionValue("small_matrix_value", SMALLEST_ENTRY)
    highs.setOptionValue("large_matrix_value", np.inf)
    highs.cbLogging.subscribe(note)
    return highs, complaints


def _through_highs(text: Text, lines: list[str], file_name: str) -> Instance:
    highs, complaints = _highs()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, file_name)
        path.write_text("\n".join(lines) + "\n", encoding="utf-8")
        if highs.readModel(str(path)) == highspy.HighsStatus.kError:
            cause = " ".join(complaints).replace(str(path), text.path.name)
            raise text.error(None, f"HiGHS cannot read it. {cause}".strip())
    lp = highs.getLp()
    kinds = np.array([int(kind) for kind in lp.integrality_] or [0] * lp.num_col_)
    if not lp.num_col_:
        raise text.error(None, "the problem has no column.")
    if highs.getHessianNumNz() or kinds.max() > 1:
        raise text.error(None, "only linear terms, and real or integer columns, can be read.")
    entries = np.array(lp.a_matrix_.value_), lp.a_matrix_.index_, lp.a_matrix_.start_
    return Instance(
        name="",
        columns=list(lp.col_names_),
        rows=list(lp.row_names_),
        cost=np.array(lp.col_cost_),
        offset=lp.offset_,
        maximises=lp.sense_ == highspy.ObjSense.kMaximize,
        matrix=sp.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).tocsr(),
        sides=Box(np.array(lp.row_lower_), np.array(lp.row_upper_)),
        bounds=Box(np.array(lp.col_lower_), np.array(lp.col_upper_)),
        integer=kinds == 1,
    )
