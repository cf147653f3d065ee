"""The progress bar of the workflow's stages, which identification shares."""

from ddrlib.models.progress import progress

__all__ = ["progress"]
