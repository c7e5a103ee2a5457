"""A blind coordinator on real sockets."""

import time
from collections.abc import Iterator

from ...plan.blind import BlindPlan
from ...wire.address import Address
from .core import BlindCoordinator
from ..server import Server, first_epoch


class BlindServer(Server):
    def __init__(
        self,
        plan: BlindPlan,
        bind: Address,
        *,
        insecure: bool = False,
        join_timeout: float | None = None,
        hosted: bool = False,
        job: str = "",
    ) -> None:
        # The first lineup would otherwise wait for this, with every node halted.
        import scipy.sparse.csgraph  # noqa: F401  # pyright: ignore[reportUnusedImport]

        self.core = BlindCoordinator(
            plan, time.monotonic(), first_epoch(), join_timeout=join_timeout, hosted=hosted, job=job
        )
        super().__init__(self.core, bind, plan.options.secret_file, insecure=insecure)

    def serve(self) -> Iterator[list[str]]:
        """Run until the core closes. Many times a second, gives the events that are new."""
        journal = self.core.membership.journal
        for look_around in self.turns():
            if look_around:
                yield journal.take_unread()
        yield journal.take_unread()
