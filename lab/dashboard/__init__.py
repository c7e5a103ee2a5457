"""Serves a live page of a running cluster, and its metrics. It changes nothing in the cluster."""

import contextlib
import threading
from collections.abc import Callable, Generator

from ...wire.address import Address
from ...wire.keys import Keys
from ...wire.query import Asker
from .server import PageServer
from .watcher import Watcher


@contextlib.contextmanager
def serving(cluster: Address, keys: Keys | None, bind: str) -> Generator[tuple[Watcher, str]]:
    """Serve the page in a block. Yield the watcher, which the caller must run, and the URL."""
    with contextlib.closing(Asker(cluster, keys)) as asker:
        watcher = Watcher(asker)
        with PageServer(Address.of_this_host(bind, "--bind"), watcher) as server:
            threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
            try:
                yield watcher, server.url
            finally:
                server.shutdown()


@contextlib.contextmanager
def beside(cluster: Address, keys: Keys | None, say: Callable[[str], None]) -> Generator[None]:
    """For --dashboard: serve from this process, for as long as its own coordinator runs."""
    with serving(cluster, keys, "127.0.0.1:0") as (watcher, url):
        say(f"The dashboard is at {url}")
        (thread := threading.Thread(target=watcher.run, daemon=True)).start()
        try:
            yield
        finally:
            watcher.stop()
            thread.join()
