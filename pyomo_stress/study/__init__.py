"""Study files, run on Dask."""
