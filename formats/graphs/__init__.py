"""A reader for each format of graph."""
