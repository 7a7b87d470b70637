"""Longer studies with a model: its sensitivities, and the glacial cycles."""
