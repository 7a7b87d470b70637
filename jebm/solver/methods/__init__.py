"""Discretisations in time."""
