"""This package builds graphs from where nodes are, or from when they meet."""
