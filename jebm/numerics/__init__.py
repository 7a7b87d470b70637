"""Matrices that solve."""
