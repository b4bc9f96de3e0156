"""Simulated electrons."""
