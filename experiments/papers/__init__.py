"""The examples of the five papers whose methods jebm uses."""
