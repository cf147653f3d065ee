"""Sphinx extensions, with one job each."""
