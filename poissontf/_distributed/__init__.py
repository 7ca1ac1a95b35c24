"""The Poisson solver with its nonzeros on the workers of a Dask cluster."""
