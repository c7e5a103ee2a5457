"""This package is a node under a blind coordinator. docs/architecture.md draws its parts."""
