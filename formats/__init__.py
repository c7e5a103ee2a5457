"""Users' files in, run records out. Internal: docs/formats.md describes the files."""
