"""The reconciliation methods, one to a file. The public names are in `ddrlib`."""
