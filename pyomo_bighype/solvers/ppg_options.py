"""The options of `method="ppg"`, and the search that they describe."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from pyomo.common.config import ConfigValue, In

from pyomo_bighype.errors import OptionError
from pyomo_bighype.methods.ppg.regimes import REGIMES
from pyomo_bighype.methods.solve import Method, search_by_strategy


def _number(value: Any, most: float = math.inf) -> float:
    number = math.nan if isinstance(value, bool) else float(value)
    if not (0 < number <= most and math.isfinite(number)):
        raise ValueError(f"give a number above 0{f' and at most {most:g}' * (most < math.inf)}")
    return number


def _number_or_function(value: Any, most: float = math.inf) -> Any:
    return value if callable(value) else _number(value, most)


_SEQUENCE = "A number, or a function of the outer iteration k = 0, 1, ..."
_OPTIONS: dict[str, tuple[Callable[[Any], Any], str]] = {
    "gamma": (_number, "the followers' step. By default it comes from mu and L."),
    "alpha": (_number_or_function, f"the leader's step. {_SEQUENCE}"),
    "beta": (
        partial(_number_or_function, most=1.0),
        f"the relaxation of the leader's step, at most 1. {_SEQUENCE}",
    ),
    "sigma": (_number_or_function, f"the inner loop's tolerance. {_SEQUENCE}"),
    "sigma_y": (_number_or_function, "sigma for the equilibrium alone."),
    "sigma_s": (_number_or_function, "sigma for the sensitivity alone."),
    "regime": (
        In(tuple(REGIMES)),
        f"the row of the paper's Table I, one of {', '.join(REGIMES)}. By default it follows the "
        "game's class.",
    ),
    "tolerance": (
        _number,
        "the relative change of the leader's objective at which it stops. By default it is 1e-5.",
    ),
}


def declare_ppg_options(config: Any) -> None:
    """Add the paper's parameters to the solver's options."""
    for name, (domain, description) in _OPTIONS.items():
        config.declare(name, ConfigValue(None, domain, f'With method="ppg": {description}'))


def search_method(config: Any) -> Method:
    """The search that these options ask for."""
    if config.method != "ppg":
        for name in _OPTIONS:
            if config[name] is not None:
                raise OptionError(
                    f"Option '{name}' belongs to method=\"ppg\". Choose that, or leave it out."
                )
        return search_by_strategy
    from pyomo_bighype.methods.ppg.driver import search_by_ppg
    from pyomo_bighype.methods.ppg.oracle import Parameters

    parameters = Parameters(
        gamma=config.gamma,
        alpha=_schedule(config, "alpha"),
        beta=_schedule(config, "beta"),
        tolerance_y=_schedule(config, "sigma_y") or _schedule(config, "sigma"),
        tolerance_s=_schedule(config, "sigma_s") or _schedule(config, "sigma"),
        regime=config.regime,
        tolerance=config.tolerance,
    )
    return partial(search_by_ppg, parameters)


def _schedule(config: Any, name: str) -> Callable[[int], float] | None:
    """The option as a function of k whose every value is checked."""
    given = config[name]

    def term(k: int) -> float:
        value = given(k) if callable(given) else given
        try:
            return _number(value, 1.0 if name == "beta" else math.inf)
        except (ValueError, TypeError) as error:
            raise OptionError(f"Option '{name}' cannot be {value!r} at k = {k}: {error}") from error

    return None if given is None else term
