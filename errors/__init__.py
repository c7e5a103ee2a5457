"""What can go wrong without being a bug. Any other exception that escapes is a bug."""

__all__ = ["ConsensusError", "InputError", "RunError"]


class ConsensusError(Exception):
    """The base of our errors. The message names the cause and the way out."""


class InputError(ConsensusError):
    """An option, a file or a value cannot be used. Commands exit with status 2."""


class RunError(ConsensusError):
    """The input was fine, but no average came of it. Commands exit with status 1."""
