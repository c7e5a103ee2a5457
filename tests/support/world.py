"""The production coordinator and nodes, on a made-up clock and network, under seeded faults.

Each node runs in a greenlet, so one thread and one seed decide everything. Connections behave as
ZeroMQ's do: in order, losing only what is in flight when they break, and after a partition perhaps
dead without a sign.
"""

import contextlib
import heapq
import itertools
from collections import defaultdict, deque
from functools import partial

from greenlet import getcurrent, greenlet

from qconsensus.coordinator.paced import PacedCoordinator
from qconsensus.errors import ConsensusError
from qconsensus.formats.values.one_value import node_value
from qconsensus.node.connection import become_member
from qconsensus.node.control import Control
from qconsensus.node.session import Session
from qconsensus.wire.codec import PeerError, encode
from qconsensus.wire.forwarding import Forwarder
from qconsensus.wire.messages import Beat, Hello, decode
from qconsensus.wire.tcp_counters import NO_TRAFFIC

MAX_SECONDS = 600


HUB = "the coordinator"


class Pipe:
    """One direction of a connection. Across a cut it either resumes later or stays dead."""

    def __init__(self, connection, source, sink):
        self.connection, self.world, self.ends = connection, connection.world, (source, sink)
        self._flying, self._free_at, self._is_dead = deque(), 0, False

    def send(self, deliver, *what):
        self._free_at = max(self._free_at, self.world.time + self.world.random.uniform(1e-4, 4e-3))
        self._flying.append((deliver, what))
        self.world.at(self._free_at, self._arrive)

    def carry(self, size):
        """The next message also waits for each slow cut that it crosses."""
        world, (source, sink) = self.world, self.ends
        for cut, rate in world.limits.items():
            if (source in cut) != (sink in cut):
                way = cut, source in cut
                world.busy_until[way] = max(world.busy_until[way], world.time) + size / rate
                self._free_at = max(self._free_at, world.busy_until[way])

    def _arrive(self):
        world = self.world
        if (until := world.cut_until(*self.ends)) > world.time:
            self._is_dead |= self._free_at < until and world.random.random() < 0.5
            self._free_at = max(self._free_at, until)
            if not self._is_dead:
                world.at(until, self._arrive)
                return
        deliver, what = self._flying.popleft()
        # Sooner or later a host answers a packet for a connection that it has closed.
        is_answered = self.connection.is_closed and self is self.connection.back
        if not self.connection.broken and (is_answered or not self._is_dead):
            deliver(*what)


class Connection:
    def __init__(self, world, host, other):
        self.world, self.host, self.route = world, host, b"%d" % next(world.ids)
        self.out, self.back = Pipe(self, host.name, other), Pipe(self, other, host.name)
        self.broken = False  # and both ends know
        self.used = self.is_closed = False

    def close(self):
        """The other end learns of it only if that news gets there."""
        self.is_closed = True
        self.out.send(self.reset)

    def reset(self):
        self.broken = True
        self.world.notice_closed(self)

    def deliver(self, data):
        if not self.is_closed:
            self.host.deliver(self.host.from_coordinator, data)
        elif self.world.reaches(self.host.name, HUB):
            self.reset()


class Router:
    """A blind host's `ZmqRouter`. A call gets through once the way is open, and may reconnect."""

    def __init__(self, host):
        self.host, self.world = host, host.world
        self.calls = {}  # address, and what waits for a connection, by route
        self.connections = {}  # with the pipe that leads away, the other router and its route

    def dial(self, address):
        route = next((r for r, (known, _) in self.calls.items() if known == address), None)
        if route is None:
            self.calls[route := b"c%d" % next(self.world.ids)] = address, deque()
            self._connect(route)
        return route

    def hang_up(self, route):
        self.calls.pop(route, None)
        if found := self.connections.pop(route, None):
            found[0].connection.broken = True

    def send(self, route, data):
        pipe, other, its_route = self.connections.get(route, (None, None, None))
        if pipe and not pipe.connection.broken:
            if self.host.sends(other.host, data):
                pipe.carry(len(data))
                pipe.send(other.host.deliver, other.host.from_neighbours, (its_route, data))
        elif route in self.calls:
            self.calls[route][1].append(data)
            if self.connections.pop(route, None):
                self._connect(route)
        return route in self.calls or bool(pipe and not pipe.connection.broken)

    def receiver(self, short, seconds):
        return partial(self.host._receive, seconds)

    def counters(self, routes):
        return NO_TRAFFIC

    def keep_only(self, routes):
        pass

    def _connect(self, route):
        world, me = self.world, self.host
        if route not in self.calls or not me.alive:
            return
        address, waiting = self.calls[route]
        other = world.tunnel_end if address == HUB else world.hosts[address]
        if not (other.alive and world.can_call(me.name, other.name)):
            world.at(world.time + 0.3, self._connect, route)
            return
        connection, its_route = Connection(world, me, other.name), b"%d" % next(world.ids)
        self.connections[route] = connection.out, other.router(), its_route
        other.router().connections[its_route] = connection.back, self, route
        while waiting:
            self.send(route, waiting.popleft())


class TunnelEnd:
    """What a coordinator's server does for --forward."""

    name, from_neighbours = HUB, None

    def __init__(self, world):
        self.world, self.forwarder = world, Forwarder()
        self._router, self.bytes = Router(self), 0

    alive = property(lambda self: bool(self.world.core))

    def router(self):
        return self._router

    def sends(self, peer, data):
        self.bytes += len(data)
        return True

    def deliver(self, _, arrival):
        if core := self.world.core:
            for each in self.forwarder.take(*arrival, core.membership.epoch):
                self._router.send(*each)


class NoInterrupts(contextlib.nullcontext):
    def let_in(self):
        pass


class Host:
    """A node's process and its `Transport`."""

    patience = None  # for the coordinator
    interrupts = NoInterrupts()

    def __init__(self, world, name, values):
        self.world, self.name, self.values, self.member = world, name, values, None
        self.where = f"host{name}:{next(world.ids)}"
        self.from_coordinator, self.from_neighbours, self.outlets = deque(), deque(), {}
        self.control, self.alive, self.error = None, True, None
        self.frozen_until, self._router = 0, Router(self)
        self._wanted, self._wait = (), None
        world.hosts[self.where] = self
        hello = Hello(
            name=name, flexible=name is None, token=next(world.ids), address="", protocol_digest=""
        )
        self.session = Session("coordinator", hello, world.time, self.patience)
        self.line = Control(self, self.session)
        self._greenlet = greenlet(self._main, world.scheduler)
        world.at(world.time, self._greenlet.switch)
        self._keep()

    def _main(self):
        try:
            member = self.member = become_member(self.line, None)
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

    def work(self, seconds):
        """The program's own work, during which the keeper runs."""
        until = self.world.time + seconds
        while (left := until - self.world.time) > 0:
            self._block(min(left, self.member.keeper_seconds))
            self.member.keep()

    def _keep(self):
        """While the program waits for its neighbours alone. Any other wait holds the lock."""
        if self.alive:
            only_neighbours = [id(queue) for queue in self._wanted] == [id(self.from_neighbours)]
            if self.frozen_until <= self.world.time and only_neighbours:
                self.line.pump()
            self.world.at(self.world.time + self.session.beat_seconds / 2, self._keep)

    def kill(self):
        self.alive = False
        self.control.close()
        self.break_links()

    def break_links(self):
        pipes = (pipe for pipe, _, _ in self._router.connections.values())
        for connection in (*self.outlets.values(), *(pipe.connection for pipe in pipes)):
            connection.broken = True

    def sends(self, peer, data):
        """False to lose it."""
        return True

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
            self.control.close()
        self.from_coordinator.clear()
        self.control = Connection(self.world, self, HUB)

    def address(self):
        return self.where

    def tell(self, data):
        is_new = self.control.broken or not self.control.used
        if not self.world.core or (is_new and not self.world.reaches(self.name, HUB)):
            return
        if self.control.broken:
            self.control = Connection(self.world, self, HUB)
        self.control.used = True
        self.control.out.send(self.world.to_coordinator, self.control, data)

    def hear(self, wait):
        if wait:
            self._block(0.05, self.from_coordinator)
        return self.from_coordinator.popleft() if self.from_coordinator else None

    def hub(self):
        return HUB

    def router(self):
        return self._router

    def open_inlet(self):
        pass

    def sender(self, address):
        peer = self.world.hosts[address]

        def send(data):
            if address not in self.outlets or self.outlets[address].broken:
                self.outlets[address] = Connection(self.world, self, peer.name)
            self.world.seen.append((peer, data))
            self.outlets[address].out.send(peer.deliver, peer.from_neighbours, data)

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
        self._events, self._routes, self._cuts = [], {}, {}
        self.gateways = {}  # by name. A host behind one can be called only from behind the same
        # In bytes a second, for the links out of a tuple of names, and into it.
        self.limits, self.busy_until = {}, defaultdict(float)
        self.tunnel_end = TunnelEnd(self)

    def cut(self, sources, sinks, seconds):
        """Nothing gets from those hosts to these. Hosts are names, or HUB."""
        for pair in itertools.product(sources, sinks):
            self._cuts[pair] = max(self.cut_until(*pair), self.time + seconds)

    def cut_until(self, source, sink):
        return self._cuts.get((source, sink), 0)

    def reaches(self, a, b):
        return max(self.cut_until(a, b), self.cut_until(b, a)) <= self.time

    def can_call(self, a, b):
        return self.reaches(a, b) and self.gateways.get(b) in (None, self.gateways.get(a))

    def notice_closed(self, connection):
        """A paced coordinator learns of it with its next beat."""

    def at(self, time, action, *arguments):
        heapq.heappush(self._events, (time, next(self.ids), action, arguments))

    def is_over(self):
        return self.closed and not any(host.alive for host in self.nodes.values())

    def run(self):
        while not self.is_over():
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
        for pipe, _, _ in self.tunnel_end.router().connections.values():
            pipe.connection.broken = True
        for connection in (*self._routes.values(), *(one.control for one in self.hosts.values())):
            connection.broken = True

    def disturb(self, host, fault, seconds):
        """A fault that passes."""
        self.faults.append((fault, host.name))
        if fault == "freeze":
            host.frozen_until = self.time + seconds
        elif fault == "reset":
            host.control.broken = True
        elif fault == "reset peer":
            host.break_links()
        elif fault == "cut":
            others = [HUB, *self.nodes.keys() - {host.name}]
            self.cut([host.name], others, seconds), self.cut(others, [host.name], seconds)
        elif fault == "coordinator" and self.core:
            self.kill_coordinator()
            self.at(self.time + seconds, self.start_coordinator)
        else:
            for peer, data in self.random.sample(list(self.seen), min(20, len(self.seen))):
                for junk in (data, self.random.randbytes(12)):
                    peer.deliver(peer.from_neighbours, self.from_a_stranger(junk))

    def from_a_stranger(self, data):
        return data

    def to_coordinator(self, connection, data):
        if not self.core:
            return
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
                connection.back.send(connection.deliver, encode(message))
        if core.closed:
            self.closed = True
            self.kill_coordinator()
