"""Work on a Dask cluster. Dask itself is imported only by the functions that need it."""
