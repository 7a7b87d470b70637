"""What heats and cools the surface, one process to a file, and the parts of each."""
