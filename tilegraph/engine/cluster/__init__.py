"""Where tasks run: dask workers on this machine, or as jobs of a scheduler."""
