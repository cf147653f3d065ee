"""Experiments: noise, control loops, costs and replicates. The public names are in `ddrlib`."""
