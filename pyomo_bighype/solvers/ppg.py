"""The options of `method="ppg"`, and the search that they describe."""

from typing import Any


def declare_ppg_options(config: Any) -> None:
    """Add the paper's parameters to the solver's options."""


def ppg_method(config: Any) -> Any:
    """The `Settings.method` for these options, or None for the default method."""
    if config.method == "ppg":
        raise NotImplementedError
    return None
