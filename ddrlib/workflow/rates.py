"""Reconciling a record with differential equations."""

from __future__ import annotations

from ddrlib.workflow.task import Estimates, Task


def kalman(task: Task) -> Estimates:
    """Run the extended Kalman filter, with the model's error estimated from the record."""
    raise NotImplementedError


def nddr(task: Task) -> Estimates:
    """Fit the rates over a moving window."""
    raise NotImplementedError
