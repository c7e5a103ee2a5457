"""Graphs that follow from where nodes are, or from when they meet."""
