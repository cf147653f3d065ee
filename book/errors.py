"""The error that stops a build."""


class BookError(Exception):
    """Something in the project that its author must mend before the book can be built."""
