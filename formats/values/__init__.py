"""The nodes' values, from files and from Python's objects."""
