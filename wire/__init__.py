"""Defines the messages, and the codec, sockets and keys that carry them between processes.

The package is internal. docs/wire.md describes the format.
"""
