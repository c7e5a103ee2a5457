"""Runs a blind coordinator on real sockets."""

import contextlib
import time
from collections.abc import Iterator

from ...plan.blind import BlindPlan
from ...wire.address import Address
from ...wire.port_checks import PortChecks
from ..server import Server, first_epoch
from .core import BlindCoordinator


class BlindServer(Server):
    """Serves a `BlindCoordinator`, and checks by their ports whether cut-off nodes have ended."""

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
        # The first view would otherwise wait for this import, with every node halted.
        import scipy.sparse.csgraph  # noqa: F401  # pyright: ignore[reportUnusedImport]

        self.core = BlindCoordinator(
            plan, time.monotonic(), first_epoch(), join_timeout=join_timeout, hosted=hosted, job=job
        )
        secret = plan.options.secret_file
        super().__init__(self.core, bind, secret, insecure=insecure, forwards=plan.forwards)

    def serve(self) -> Iterator[list[str]]:
        """Run until the core closes. Many times a second, gives the events that are new."""
        core, journal = self.core, self.core.membership.journal
        with contextlib.closing(PortChecks()) as ports:
            for look_around in self.turns():
                if look_around:
                    # A node that is alive after all still listens for its neighbours.
                    suspects = {one.hello.address: one for one in core.cut_off}
                    everyone = {one.hello.address for one in core.roster}
                    closed = ports.closed_among(suspects, everyone, self.now())
                    core.note_hidden(ports.hidden)
                    core.ended([suspects[address] for address in closed])
                    yield journal.take_unread()
        yield journal.take_unread()
