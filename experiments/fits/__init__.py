"""Fits to observations and to the runs of coupled models."""
