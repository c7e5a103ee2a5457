"""Turns options and files into a run's checked plan. It is internal: users go through `lab`."""
