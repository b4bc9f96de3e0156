"""Events, results and commands over ZeroMQ."""
