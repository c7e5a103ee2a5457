"""Asks the cluster again and again, and keeps its last answer and a short history."""

import json
import threading
import time
from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import Any

from ...errors import InputError, RunError
from ...mesh.metrics import entries
from ...topology.graph import Graph
from ...wire.query import Answer, Asker
from ..report.network import layout
from ..status import Status, status_of

# A large cluster is asked less often, since its answers cost the coordinator more.
_LEAST_PAUSE_SECONDS, _PAUSE_SECONDS_PER_NODE = 0.5, 0.002
_ANSWER_SECONDS = 3.0
_HISTORY_ANSWERS, _MAX_FIELDS, _MAX_DRAWN_LINKS = 1200, 16, 40_000
# A page that has asked within this time is still open.
_PAGE_SECONDS = 2.0


class Watcher:
    """Keeps a cluster's latest status for the web server.

    One thread calls `run`, and the server's threads read the status.
    """

    def __init__(self, asker: Asker) -> None:
        self._asker, self._changed, self._is_stopping = asker, threading.Condition(), False
        self._status: Status | None = None
        self._problem: str | None = None  # why the last question got no answer
        self._history = deque[list[Any]](maxlen=_HISTORY_ANSWERS)
        self._answered_at = self._shown_at = -_PAGE_SECONDS
        # The drawing needs the nodes, all links ever seen among them, the nodes' places, and the
        # number of links from which those places were worked out.
        self._names, self._links = list[str](), set[tuple[int, int]]()
        self._drawing = threading.Lock()
        self._places, self._placed_links = list[list[float]](), -1

    def run(self, say: Callable[[str], None] = lambda text: None) -> None:
        """Keep asking until `stop`. Raises InputError if turned away before any answer has come."""
        while not self._is_stopping:
            try:
                self._take(self._asker.ask(_ANSWER_SECONDS))
                self._pause()
            except (InputError, RunError) as error:
                if isinstance(error, InputError) and self._status is None:
                    raise
                # Silence may turn into a refusal, as when the cluster is back with another secret.
                is_news = isinstance(error, InputError) and self._problem != str(error)
                if is_news or not self._problem:
                    say(self._ending or f"{error} It keeps asking.")
                self._problem = str(error)
                time.sleep(_LEAST_PAUSE_SECONDS)

    def stop(self) -> None:
        """End `run` when the coordinator closes. An open page gets a moment for a last fetch."""
        with self._changed:
            self._changed.wait_for(lambda: self._ending, _LEAST_PAUSE_SECONDS)
            self._is_stopping = True
            if time.monotonic() < self._shown_at + _PAGE_SECONDS:
                self._changed.wait_for(lambda: self._shown_at > self._answered_at, _PAGE_SECONDS)

    def current(self) -> Status | None:
        """Return the latest status, or None while the cluster does not answer."""
        return None if self._problem else self._status

    def page_data(self) -> bytes:
        """All that the page draws, as JSON."""
        with self._changed:
            status, history, self._shown_at = self._status, list(self._history), time.monotonic()
            self._changed.notify_all()
        data = {"cluster": str(self._asker.address), "problem": self._problem, "status": status}
        data |= {"age": time.monotonic() - self._answered_at, "history": history}
        return json.dumps(data | (self._network(status) if status else {})).encode()

    @property
    def _ending(self) -> str | None:
        return self._status.get("ended") if self._status else None

    def _pause(self) -> None:
        """Listen until the next question is due, since a coordinator tells of its end unasked."""
        status = self._status or {}
        nodes = len(status.get("members") or status.get("values") or ())
        due = time.monotonic() + max(_LEAST_PAUSE_SECONDS, nodes * _PAUSE_SECONDS_PER_NODE)
        while not self._is_stopping and (left := due - time.monotonic()) > 0:
            if answer := self._asker.listen(min(left, 0.1)):
                self._take(answer)

    def _take(self, answer: Answer) -> None:
        status, now = status_of(answer), time.monotonic()
        with self._changed:
            if self._status and self._status["kind"] != status["kind"]:
                self._history.clear()
            elif self._status and status["kind"] == "blind" and status["ended"]:
                # An ended cluster has no members left, but the last picture should show them.
                status |= {key: self._status[key] for key in ("members", "links", "step")}
            if status["kind"] != "paced":  # a paced coordinator keeps a curve of its own
                self._history.append([now, _measures(status)])
            self._status, self._problem, self._answered_at = status, None, now
            self._changed.notify_all()

    def _network(self, status: Status) -> dict[str, Any]:
        """Lay the network out. Nodes keep their places until the links seen have grown by 5%."""
        if status["kind"] == "mesh":
            return {}
        if status["kind"] == "paced":
            names, pairs = list(status["values"]), status["links"]
        else:
            names = [one["name"] for one in status["members"]]
            pairs = [link["nodes"] for link in status["links"] if link["kind"] != "down"]
        index = {name: at for at, name in enumerate(names)}
        ends = [(index[a], index[b]) for a, b in pairs if a in index and b in index]
        with self._drawing:
            if names != self._names:
                self._names, self._links, self._placed_links = names, set(), -1
            self._links.update(ends[: max(0, _MAX_DRAWN_LINKS - len(self._links))])
            if names and len(self._links) > 1.05 * self._placed_links:
                graph = Graph.of_pairs(len(names), list(self._links))
                self._places, self._placed_links = layout(graph).round(4).tolist(), len(self._links)
            ever = [at for pair in self._links for at in pair]
            drawn = {"names": names, "places": self._places[: len(names)], "ever": ever}
        return {"network": drawn | {"links": [at for pair in ends for at in pair]}}


def _measures(status: Status) -> dict[str, Any]:
    """Pick the figures of a status that the page plots over time."""
    if status["kind"] == "blind":
        return {"calls": status["calls"], "step": status["step"]}
    facts = "value", "median", "min", "max"
    return {fact: dict(islice(entries(status[fact]), _MAX_FIELDS)) for fact in facts}
