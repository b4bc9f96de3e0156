"""Devices, plans and document streams for bluesky and ophyd."""
