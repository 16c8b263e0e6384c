"""Many queries: on local processes or a Dask cluster, with results that survive a kill."""
