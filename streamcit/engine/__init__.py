"""The dask graph, on threads or on a cluster, and the memory that it may use."""
