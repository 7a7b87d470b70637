"""The equation with memory, its methods in time, and its steady states."""
