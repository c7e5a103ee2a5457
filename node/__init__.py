"""A node: it holds one value, and talks to its neighbours and to the coordinator."""

from .node import Node

__all__ = ["Node"]
