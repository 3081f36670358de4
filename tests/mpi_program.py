"""What the ranks of `test_mpi.py` run: `mpiexec -n N python mpi_program.py FOLDER`.

Each rank writes what each case returned or raised to FOLDER/<rank>.json. All cases share one
communicator, so a case that left a message behind, or a rank out of step, would spoil the next.
"""

import faulthandler
import json
import signal
import sys
import traceback
import warnings
from pathlib import Path

from mpi_cases import ANSWERS
from mpi_faults import REFUSALS, STOPS

import pyomo_bighype as bh

SECONDS = 150  # for one case, compilation included; then the rank shows where it is, and exits


def main(folder):
    from mpi4py import MPI

    warnings.simplefilter("error")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN
    comm, found = MPI.COMM_WORLD, {}
    for group in [REFUSALS, STOPS] * (comm.size > 1) + [ANSWERS]:
        for name, case in group.items():
            faulthandler.dump_traceback_later(SECONDS, exit=True)
            try:
                found[name] = case(comm)
            except bh.BilevelError as error:
                found[name] = {"error": str(error)}
            except Exception:
                found[name] = {"crash": traceback.format_exc()}
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    Path(folder, f"{comm.rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1])
