"""The production coordinator and nodes, on a made-up clock and network, under seeded faults.

Each node runs in a greenlet, so one thread and one seed decide everything. Connections behave as
ZeroMQ's do: in order, losing only what is in flight when they break, and after a partition perhaps
dead without a sign.
"""

import heapq
import itertools
from collections import defaultdict, deque
from functools import partial

from greenlet import getcurrent, greenlet

from qconsensus.coordinator.paced import PacedCoordinator
from qconsensus.errors import ConsensusError
from qconsensus.formats.one_value import node_value
from qconsensus.node.connection import become_member
from qconsensus.node.session import Session
from qconsensus.wire.codec import PeerError, encode
from qconsensus.wire.messages import Beat, decode

MAX_SECONDS = 600


class Connection:
    def __init__(self, world, *hosts):
        self.world, self.hosts, self.route = world, hosts, b"%d" % next(world.ids)
        self.broken = False  # and both ends know
        self.dead = False  # and neither does
        self._free_at = 0

    def send(self, deliver, *what):
        self._free_at = max(self._free_at, self.world.time + self.world.random.uniform(1e-4, 4e-3))
        self.world.at(self._free_at, self._arrive, deliver, what)

    def _arrive(self, deliver, what):
        self.dead |= any(host.cut_until > self.world.time for host in self.hosts)
        if not (self.broken or self.dead):
            deliver(*what)


class Host:
    """A node's process and its `Transport`."""

    def __init__(self, world, name, values):
        self.world, self.name, self.values, self.member = world, name, values, None
        self.where = f"host{next(world.ids)}:1"
        self.from_coordinator, self.from_neighbours, self.outlets = deque(), deque(), {}
        self.control, self.alive, self.error = None, True, None
        self.frozen_until = self.cut_until = 0
        self._wanted, self._wait = (), None
        world.hosts[self.where] = self
        self.session = Session(self, "coordinator", name, next(world.ids), "", None)
        self._greenlet = greenlet(self._main, world.scheduler)
        world.at(world.time, self._greenlet.switch)
        self._keep()

    def _main(self):
        try:
            member = self.member = become_member(self.session, None)
            member.join()
            self.program(member)
        except ConsensusError as error:
            self.error = error
        if self.member:
            self.member.leave(self.error)
        self.alive = False
        self.world.at(self.world.time + 0.01, self.kill)

    def program(self, member):
        answers = self.world.answers[self.name]
        while not member.is_over:
            value = self.values[len(answers)]
            numbers = None if value is None else node_value(value, "")
            answers.append(member.perform(member.agree, (numbers,)))

    def _keep(self):
        """While the program waits for its neighbours alone. Any other wait holds the lock."""
        if self.alive:
            only_neighbours = [id(queue) for queue in self._wanted] == [id(self.from_neighbours)]
            if self.frozen_until <= self.world.time and only_neighbours:
                self.session.pump()
            self.world.at(self.world.time + self.session.beat_seconds / 2, self._keep)

    def kill(self):
        self.alive = False
        for connection in (self.control, *self.outlets.values()):
            connection.broken = True

    def deliver(self, queue, data):
        queue.append(data)
        if any(queue is wanted for wanted in self._wanted):
            self._wake(self._wait)

    def _block(self, seconds, *queues):
        if not any(queues):
            self._wanted, self._wait = queues, object()
            self.world.at(self.world.time + seconds + 1e-9, self._wake, self._wait)
            self.world.scheduler.switch()

    def _wake(self, wait):
        if self.alive and wait is not None and wait is self._wait:
            if self.frozen_until > self.world.time:
                self.world.at(self.frozen_until, self._wake, wait)
            else:
                self._wanted, self._wait = (), None
                self._greenlet.switch()

    def now(self):
        return self.world.time

    def dial(self):
        if self.control:
            self.control.broken = True
        self.from_coordinator.clear()
        self.control = Connection(self.world, self)
        self.control.used = False

    def address(self):
        return self.where

    def tell(self, data):
        if not self.world.core or (self.cut_until > self.world.time and not self.control.used):
            return
        if self.control.broken:
            self.control = Connection(self.world, self)
        self.control.used = True
        self.control.send(self.world.to_coordinator, self.control, data)

    def hear(self, wait):
        if wait:
            self._block(0.05, self.from_coordinator)
        return self.from_coordinator.popleft() if self.from_coordinator else None

    def sender(self, address):
        peer = self.world.hosts[address]

        def send(data):
            if address not in self.outlets or self.outlets[address].broken:
                self.outlets[address] = Connection(self.world, self, peer)
            self.world.seen.append((peer, data))
            self.outlets[address].send(peer.deliver, peer.from_neighbours, data)

        return send

    def receiver(self, short, seconds):
        return partial(self._receive, seconds)

    def _receive(self, seconds):
        self._block(seconds, self.from_neighbours)
        return self.from_neighbours.popleft() if self.from_neighbours else None

    def wait(self, seconds, *, neighbours):
        if seconds or not neighbours:
            self._block(seconds, self.from_coordinator, *[self.from_neighbours] * neighbours)
        return neighbours and bool(self.from_neighbours)

    def forget_neighbours(self):
        while self.outlets:
            self.outlets.popitem()[1].broken = True

    def linger(self):
        self._block(0.1)

    def is_broken(self):
        return self.control.broken and self.control.used

    def is_turned_away(self):
        return False

    def dropped_connections(self):
        return 0


class World:
    def __init__(self, plan, random, repeat=1):
        self.plan, self.random, self.repeat = plan, random, repeat
        self.time, self.ids, self.scheduler = 0.0, itertools.count(1), getcurrent()
        self.hosts, self.nodes, self.results = {}, {}, {}
        self.answers = defaultdict(list)
        self.seen, self.faults = deque(maxlen=200), []
        self.core, self.closed = None, False
        self._events, self._routes = [], {}

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self.ids), action, arguments))

    def run(self):
        while not self.closed or any(host.alive for host in self.nodes.values()):
            self.time, _, action, arguments = heapq.heappop(self._events)
            assert self.time < MAX_SECONDS, "the run hangs"
            action(*arguments)

    def start_node(self, name, values):
        self.nodes[name] = Host(self, name, values)

    def start_coordinator(self):
        self.core = self.new_core(1000 * next(self.ids))
        self._turn(self.core, self.time)

    def new_core(self, first_epoch):
        return PacedCoordinator(self.plan, self.time, first_epoch, repeat=self.repeat)

    def kill_coordinator(self):
        self.core = None
        for host in self.hosts.values():
            host.control.broken = True

    def disturb(self, host, fault, seconds):
        """A fault that passes."""
        self.faults.append((fault, host.name))
        if fault == "freeze":
            host.frozen_until = self.time + seconds
        elif fault == "reset":
            host.control.broken = True
        elif fault == "reset peer":
            for connection in host.outlets.values():
                connection.broken = True
        elif fault == "cut":
            host.cut_until = self.time + seconds
        elif fault == "coordinator" and self.core:
            self.kill_coordinator()
            self.at(self.time + seconds, self.start_coordinator)
        else:
            for peer, data in self.random.sample(list(self.seen), min(20, len(self.seen))):
                peer.deliver(peer.from_neighbours, data)
                peer.deliver(peer.from_neighbours, self.random.randbytes(12))

    def to_coordinator(self, connection, data):
        self._routes[connection.route] = connection
        try:
            self.core.receive(connection.route, decode(data), self.time)
        except PeerError as error:
            self.core.membership.reject(connection.route, error)
        self._settle()

    def _turn(self, core, beat_at):
        if core is self.core:
            if self.time >= beat_at:
                beat_at = self.time + core.membership.beat_seconds
                core.membership.post_all(Beat())
            core.advance(self.time)
            self.at(self.time + 0.05, self._turn, core, beat_at)
            self._settle()

    def _settle(self):
        core = self.core
        assert {m.route: m for m in core.roster} == core.roster.by_route
        if getattr(core, "outcome", None):
            self.results[core.outcome.number] = core.outcome.result()
            core.release(self.time)
        for route, message in core.membership.take_outbox():
            connection = self._routes[route]
            if connection.broken:
                core.membership.bounce(route)
            else:
                host = connection.hosts[0]
                connection.send(host.deliver, host.from_coordinator, encode(message))
        if core.closed:
            self.closed = True
            self.kill_coordinator()
