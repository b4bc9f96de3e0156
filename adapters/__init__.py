"""The outside world: ZeroMQ, files, the simulator, bluesky and Dask."""
