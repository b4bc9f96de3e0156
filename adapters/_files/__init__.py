"""Configs, cubes, seeds, band files and run files."""
