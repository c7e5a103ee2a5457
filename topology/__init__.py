"""Holds graphs, schedules, weights and the paper's assumptions. Users reach it through `lab`."""
