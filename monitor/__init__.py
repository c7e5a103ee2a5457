"""Judges a run and records it, for the cluster and the simulator alike. Internal."""
