"""The coordinator decides who is in. A paced one also sends each round's links and ticks."""

from .embedded import Coordinator

__all__ = ["Coordinator"]
