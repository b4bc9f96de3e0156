"""Readers of recorded events."""
