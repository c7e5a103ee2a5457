"""From options and files to a run's checked plan. Internal: reached through `lab`."""
