"""Holds the mathematics. A protocol is an array function over links, with no socket or clock."""

from .arrays import Array
from .custom import promise
from .links import Links

__all__ = ["Array", "Links", "promise"]
