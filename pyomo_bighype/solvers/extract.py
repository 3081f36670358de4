"""The game in the notation of the paper."""

from typing import Any


def extract(model: Any) -> Any:
    raise NotImplementedError
