"""Turns a program's state into bytes, and those into another node's state. Nothing is pickled."""

from .loading import Unwrapped, count_parts
from .packets import MAX_VALUE_BYTES, Packet, padded
from .packing import Mark, Parcel
from .rehearsal import check_loadable

__all__ = [
    "MAX_VALUE_BYTES",
    "Mark",
    "Packet",
    "Parcel",
    "Unwrapped",
    "check_loadable",
    "count_parts",
    "padded",
]
