"""Steady and periodic states of an equation, their stability, and their branches."""
