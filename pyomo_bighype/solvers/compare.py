"""Runs the solvers on copies of one model."""

from typing import Any


def compare(model: Any) -> Any:
    raise NotImplementedError
