"""From event batches to numbered results: binning, windows, drift and alarms."""
