"""What is known about a process. The public names are in `ddrlib`."""
