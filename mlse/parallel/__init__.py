"""One map over worker processes, on this machine or on a Dask cluster."""
