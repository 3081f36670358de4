"""Single-threaded MPI ranks against one, on the demand-response game: time, memory and traffic.

    python baselines/mpi_scaling.py --buildings 2000

The time is that of building the model and solving it, on the slowest rank. Memory is the largest
peak resident size of a rank, in all and above what it held before it built the model. The exit
code is 1 if the speed-up falls short, or the runs do not reach one local optimum.
"""

import argparse
import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

if not __package__:  # run as a script
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))

from baselines import figures

_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_WARM_UP = 40  # buildings on each rank: enough to load the kernel
_SAME_REVENUE = 1e-3


def _peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(buildings: int, hours: int) -> None:
    """What each rank runs. Rank 0 prints the figures as one line of JSON."""
    import pyomo.environ as pyo
    from mpi4py import MPI

    from models.demand_response import build, community

    comm, solver = MPI.COMM_WORLD, pyo.SolverFactory("bighype", threads=1)
    solver.solve(build(community(_WARM_UP, 24)), max_iterations=1, starts=1)
    data, before = community(buildings, hours), _peak_megabytes()
    comm.Barrier()
    started = time.perf_counter()
    m = build(data, range(comm.rank, buildings, comm.size))
    built = time.perf_counter()
    results = solver.solve(m, comm=comm)
    seconds = time.perf_counter() - started
    mine = {
        "seconds": seconds,
        "building": built - started,
        "peak": _peak_megabytes(),
        "growth": _peak_megabytes() - before,
        "revenue": pyo.value(m.dso.revenue),
        "status": str(results.solver.termination_condition),
        **{"exchanges": 0, "bytes sent": 0, **results.extra_info.counts},
    }
    everyone = comm.gather(mine)
    if everyone is not None:
        print(json.dumps({key: max(own.get(key, mine[key]) for own in everyone) for key in mine}))


def launch(ranks: int, buildings: int, hours: int) -> dict[str, Any]:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or shutil.which("mpiexec")
    if mpiexec is None:
        sys.exit("There is no mpiexec. Install pyomo-bighype[mpi].")
    command = [mpiexec, "-n", str(ranks), sys.executable, "-m", "mpi4py", __file__, "--measure"]
    command += [f"--buildings={buildings}", f"--hours={hours}"]
    environment = os.environ | dict.fromkeys(_THREADS, "1")
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _recorded(run: dict[str, Any]) -> dict[str, float]:
    """The traffic is that of one outer iteration."""
    kept = {key: run[key] for key in ("seconds", "peak", "growth")}
    kept["exchanges"] = run["exchanges"] / run["outer steps"]
    kept["bytes"] = run["bytes sent"] / run["outer steps"]
    return {key: round(value, 1) for key, value in kept.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--buildings", type=int, default=2000)
    parser.add_argument("--hours", type=int, default=24)
    parser.add_argument("--ranks", type=int, default=2)
    parser.add_argument("--min-speedup", type=float, default=1.6)
    parser.add_argument("--record", action="store_true", help="write the figures into the manual")
    parser.add_argument("--measure", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        measure(args.buildings, args.hours)
        return 0
    runs = []
    print("ranks  seconds  building  peak MB  growth MB  iterations  Newton steps         revenue")
    for ranks in (1, args.ranks):
        runs.append(run := launch(ranks, args.buildings, args.hours))
        print(
            f"{ranks:5} {run['seconds']:8.2f} {run['building']:9.2f} {run['peak']:8.0f} "
            f"{run['growth']:10.0f} {run['outer steps']:11} {run['newton steps']:13} "
            f"{run['revenue']:15.2f}  {run['status']}",
            flush=True,
        )
    one, many = runs
    if args.record:
        figures.record("mpi", {"1": _recorded(one), str(args.ranks): _recorded(many)})
    speedup, steps = one["seconds"] / many["seconds"], many["outer steps"]
    print(
        f"Per iteration a rank makes {many['exchanges'] / steps:.0f} exchanges and sends "
        f"{many['bytes sent'] / steps / 1e3:.0f} kB."
    )
    print(
        f"{args.ranks} ranks are {speedup:.2f} times as fast as one, each with "
        f"{many['peak'] / one['peak']:.0%} of the peak memory and "
        f"{many['growth'] / max(one['growth'], 1):.0%} of its growth."
    )
    differs = abs(many["revenue"] / one["revenue"] - 1) > _SAME_REVENUE
    if differs:
        print("The revenues differ.")
    unsolved = any(run["status"] != "locallyOptimal" for run in runs)
    return int(differs or unsolved or speedup < args.min_speedup)


if __name__ == "__main__":
    sys.exit(main())
