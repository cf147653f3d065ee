"""python-control's systems as our models."""

from __future__ import annotations

from typing import Any


def own_model(model: Any) -> Any:
    """Return a model as the estimators know it."""
    return model
