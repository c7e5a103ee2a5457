"""This package reads the nodes' values from files and from Python objects."""
