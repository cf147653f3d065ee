"""From a user's table and model file to reconciled values. The public names are in `ddrlib`."""
