"""Graphs, schedules, weights and the paper's assumptions. Internal: reached through `lab`."""
