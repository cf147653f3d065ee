"""Our models as python-control's systems."""

from __future__ import annotations

from typing import Any


def to_control(model: Any) -> Any:
    """Return a model as a python-control system."""
    raise TypeError(f"to_control cannot convert a {type(model).__name__}")
