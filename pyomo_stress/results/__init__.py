"""Results as xarray Datasets: their schema, files, tables, plots and report."""
