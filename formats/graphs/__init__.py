"""This package has a reader for each format of graph file."""
