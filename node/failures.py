"""Why a call has no answer: in full for this node's program, and in brief for the other nodes.

The text of a bad value, or of a program's own exception, may be private. So the others and the
coordinator learn only the kind of error and the key.
"""

import re
from typing import NamedTuple

from ..errors import ConsensusError, InputError, RunError
from ..errors.wording import cause
from ..values.walk import LeafError, with_own_texts

_NOTHING = object()


class CallError(InputError):
    """An error in a call whose text shows no value, and so may go to all nodes."""

    def __init__(self, told: str, given: object = _NOTHING) -> None:
        """`told` may go to all nodes. `given` is a bad argument, which only this node shows."""
        super().__init__(
            with_own_texts(told) if given is _NOTHING else f"{told}, not {given!r:.60}."
        )
        self.told = told if given is _NOTHING else f"{told}."


def told_cause(error: BaseException) -> str:
    """What others may know of an error."""
    if isinstance(error, CallError):
        return error.told[:700]
    if isinstance(error, RunError):  # we write these texts, and they name only nodes and calls
        return cause(error)
    if isinstance(error, LeafError):
        return f"Its value{error.key and ' at ' + error.key[:300]} cannot be used."
    return type(error).__name__


def parting_reason(error: BaseException) -> str:
    """What the coordinator may know of an error. It leaves out even the digests of texts."""
    kind = "InputError: " if isinstance(error, CallError | LeafError) else ""
    return kind + re.sub(r" \(#\w+\)", "", told_cause(error))


class Failure(NamedTuple):
    """Why a call failed, in one text for this node and one for the others."""

    text: str  # for this node's program
    told: str  # for the other nodes
    bad_input: bool
    mixed: bool = False  # it was a `mix` or `exchange`, and so uses up a round of the schedule

    @staticmethod
    def of(error: BaseException, name: str | None, mixed: bool) -> "Failure":
        told, is_bad_input = told_cause(error), isinstance(error, InputError)
        if is_bad_input and not isinstance(error, CallError):
            told = "Its value cannot be used." if told == "InputError" else told
            told += " That node's own error says why."
        return Failure(cause(error), f"The call failed at node {name}: {told}", is_bad_input, mixed)

    def error(self) -> ConsensusError:
        """The exception to raise. A text from another node is public, so it may be passed on."""
        if self.text == self.told and self.bad_input:
            return CallError(self.text)
        return (InputError if self.bad_input else RunError)(self.text)
