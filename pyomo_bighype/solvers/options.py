"""The options of `SolverFactory("bighype")`."""

from typing import Any

from pyomo.common.config import Bool, ConfigValue, In
from pyomo.contrib.solver.common.config import SolverConfig

from pyomo_bighype.parallel.session import communicator
from pyomo_bighype.solvers.domains import function, whole_number
from pyomo_bighype.solvers.ppg_options import declare_ppg_options
from pyomo_bighype.solvers.progress import declare_progress


def hypergradient_options() -> Any:
    config = SolverConfig()

    def declare(name: str, default: Any, domain: Any, description: str) -> None:
        config.declare(name, ConfigValue(default=default, domain=domain, description=description))

    declare(
        "method",
        "newton",
        In(("newton", "ppg")),
        'Either "newton", or "ppg" for the algorithm of the BIG Hype paper with some departures.',
    )
    declare(
        "starts",
        None,
        whole_number(1),
        "How many initial decisions to search from. The first is the model's own values. By "
        "default the solver chooses, and small games get more.",
    )
    declare("seed", 0, whole_number(0), "Chooses the starts after the first.")
    declare(
        "max_iterations",
        None,
        whole_number(1),
        "The most steps of the leader in one start. By default it is 2000, except in the "
        "search for linear followers, which ends by its own rule.",
    )
    declare(
        "callback",
        None,
        function,
        "A function that is called with each step of the leader, as an `Iteration`.",
    )
    declare("warmstart", True, Bool, "Whether the model's values are the first start.")
    declare(
        "comm",
        None,
        communicator,
        "An mpi4py communicator, each of whose ranks holds the leader and its own followers.",
    )
    declare_progress(config)
    declare_ppg_options(config)
    return config


def search_options(config: Any) -> dict[str, Any]:
    """The options that steer the search, and so must be the same on all ranks."""
    own = {*SolverConfig(), "callback", "comm", "progress"}
    return {key: config[key] for key in config if key not in own}
