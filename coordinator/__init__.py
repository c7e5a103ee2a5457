"""The process that says who is in. Paced, it also sends each round's links and ticks."""

from .embedded import Coordinator

__all__ = ["Coordinator"]
