"""Builds the book from the committed notebooks, figures and manual; see docs/book.md."""
