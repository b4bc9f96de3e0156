"""Change against a reference, its noise, and alarms."""
