"""Identification of transfer functions with dead time from a record. Start at `stages`."""

from ddrlib.models.identify.stages import FORMS, IdentifiedModel, identify

__all__ = ["FORMS", "IdentifiedModel", "identify"]
