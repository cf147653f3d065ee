"""Reading and writing files. The public names are in `ddrlib`."""
