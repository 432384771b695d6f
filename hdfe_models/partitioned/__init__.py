"""The linear model on a Dask frame, one partition at a time."""
