"""Checked numbers, dotted paths, traced programs, roots and text."""
