"""Calls that have no answer. A node may hear of one before it has made that call itself."""

from ..member import Failure

# A node that needs an older one learns from a pulse that the others are past it.
_MAX_KEPT = 1024


class Failures(dict[int, Failure]):
    """By call."""

    def add(self, call: int, failure: Failure) -> bool:
        """False if it was known."""
        if call in self:
            return False
        if len(self) >= _MAX_KEPT:
            del self[next(iter(self))]
        self[call] = failure
        return True

    def restart(self, first: int, stop: int) -> list[tuple[int, Failure]]:
        """Forget all. Returns those of calls from `first` to before `stop`, which still stand."""
        standing = [(call, failure) for call, failure in self.items() if first <= call < stop]
        self.clear()
        return standing
