"""Says why a run has ended, in a word and in a sentence that gives the way out."""

from dataclasses import dataclass

import numpy as np

from ..errors.wording import listed
from ..plan.plan import Plan

_IF_NOT_MEANT = "If they are not meant to agree, give --rounds N (rounds=N) to take N rounds."


@dataclass(frozen=True)
class Verdict:
    reason: str
    detail: str = ""

    @property
    def is_success(self) -> bool:
        return self.reason in ("converged", "finished")

    @property
    def has_answer(self) -> bool:
        """Whether the run ended at a round whose state all nodes have, and not by a fault."""
        return self.is_success or self.is_final or self.reason in ("max-rounds", "stalled")

    @property
    def is_final(self) -> bool:
        """Whether the verdict stands even if the values agree in that round."""
        return self.reason in ("breach", "diverged")


CONVERGED = Verdict("converged")
FINISHED = Verdict("finished")
INTERRUPTED = Verdict("interrupted", "The run was interrupted.")


def at_last_round(plan: Plan) -> Verdict:
    if plan.options.rounds is not None:
        return FINISHED
    detail = "The round limit came first. Raise --max-rounds."
    if plan.protocol.is_own or plan.network.follows_values:
        detail = (
            f"The round limit came before the values settled. Raise --max-rounds. {_IF_NOT_MEANT}"
        )
    return Verdict("max-rounds", detail)


def diverged(plan: Plan, round_: int) -> Verdict:
    """The verdict on a run that diverged. `round_` is its first unfinished round, from 1."""
    how = "passed 2^60 levels" if plan.q else "passed 1e150, or became NaN"
    gaps = [name for name, rows in plan.data.items() if not np.isfinite(rows).all()]
    hint = f" Note that the data {listed(gaps)} holds NaN or infinity." if gaps else ""
    return Verdict(
        "diverged",
        f"In round {round_:,} a number {how}. The result is that of the round before. Try a "
        f"smaller {'step or -Q' if plan.q else 'step, and look for a division by zero'}.{hint}",
    )


def stalled(plan: Plan) -> Verdict:
    if plan.protocol.is_own:
        way_out = _IF_NOT_MEANT
        if plan.options.quantizer == "nearest":
            way_out += " Rounding to nearest can also stop short; --quantizer floor does not."
        return Verdict("stalled", f"The values do not settle on one value. {way_out}")
    way_out = {
        "nearest": "Rounding to nearest can stop short; use --quantizer floor.",
        "none": "That is the limit of float64; use a larger --epsilon, or --protocol flow.",
    }.get(plan.options.quantizer, "Try a smaller -Q or another protocol.")
    if plan.network.follows_values:
        way_out = f"Groups may be out of each other's range. {_IF_NOT_MEANT}"
    return Verdict("stalled", f"The values have stopped coming closer. {way_out}")
