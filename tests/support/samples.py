"""One message of each kind."""

import numpy as np

from qconsensus.mesh.readings import SensorReading
from qconsensus.mesh.summary import merged, summary_of
from qconsensus.protocols.rules import Rules
from qconsensus.wire import mesh, peer_messages
from qconsensus.wire import messages as m
from qconsensus.wire.arguments import Tensor
from qconsensus.wire.packed import Packed

_VALUES, _LEVELS = Packed.of(np.array([[0.5, -2.0]])), Packed.of(np.array([[50, -200]]))
_TENSOR = Tensor.of(np.array([[0.5], [np.nan]]))
_PROGRESS = m.Progress(-1, 0, 2, 7, "top", True)

_HELLO = {"name": "é", "flexible": False, "token": 7, "address": "[::1]:9", "protocol_digest": ""}
_WELCOME = {"name": "a", "q": None, "timeout_seconds": 6.0, "beat_seconds": 0.75, "nodes": 2}

MESSAGES = (
    m.Hello(**_HELLO),
    m.Hello(**_HELLO, past=m.PacedPast(4, 3, 2)),
    m.Hello(**_HELLO, past=m.BlindPast(3, ("a", "b"), (7,), ((2, 0), (3, 0)), 7)),
    m.Offer(done=0, shape=(2,), values=_VALUES, levels=_LEVELS),
    m.Ready(epoch=3),
    m.Report(
        epoch=3, round=8, values=bytes(16), digests=b"", traffic=bytes(32), logs={"a": _TENSOR}
    ),
    m.State(epoch=3, round=8, values=_LEVELS, dropped_messages=1, dropped_connections=0),
    m.Status(waited_seconds=0.5, missing=(1, 2)),
    m.Heartbeat(epoch=3, calls=4, is_waiting=True, missing=(1,), progress=_PROGRESS),
    m.Fault(text="why", bad_input=True),
    m.Bye(calls=4),
    m.Welcome(**_WELCOME, terms=m.PacedTerms(2**60, True)),
    m.Welcome(**_WELCOME, terms=m.BlindTerms(None)),
    m.Refuse(text="why", bad_input=False),
    m.Rejoin(),
    m.Beat(),
    m.Start(
        done=0,
        index=1,
        rules=Rules("flow", "floor", 4, 0),
        reconnect=True,
        shape=(),
        data={"A": _TENSOR},
        params={"rate": "0.5", "F": _TENSOR},
    ),
    m.Tick(
        round=0,
        count=2,
        links=m.TickLinks(Packed.of(np.array([[1, 3, 1, 3]])), (1,), (1,), ("h:1",)),
    ),
    m.Tick(round=2, count=1),
    m.Fetch(round=9),
    m.Finish(done=1, converged=True, answered=True, text="", last=True),
    m.Forfeit(call=2, text="why", bad_input=True),
    m.Standing(
        halt=1, calls=4, last_epoch=None, mixes=2, kept=3, answered=(3, 2), progress=_PROGRESS
    ),
    m.Trouble(),
    m.Leave(calls=4, reason="", progress=_PROGRESS, effort=m.Effort(3, 0.5, 90)),
    m.Hangup(),
    m.Notice(text="why"),
    m.Aside(calls=4, loop=1),
    m.Open(epoch=3, loop=1),
    m.Count(calls=4),
    m.Awaited(call=4, names="node a"),
    m.Ask(),
    m.Halt(number=1),
    m.View(
        epoch=3,
        first_call=0,
        mixes=0,
        shift=-1,
        members=(m.Seat("a", "h:1", 7, 0, None, ()), m.Seat("b", "h:2", 8, None, None, (0,))),
        leader=0,
        promised=3,
        missing=("c",),
        trees=Packed.of(np.array([[-1, 0]] * 3)),
        replayed=None,
        recipe=m.Recipe(None, None, None, "static", 0, "metropolis", _LEVELS, 1.0),
        lineage=((2, 0), (3, 0)),
        loop=1,
        barrier=7,
        doubted=Packed.of(np.array([[0, 1]])),
        dial_seconds=2.0,
        forwards=True,
        timed_seconds=0.05,
        piece_bytes=None,
        probe_bytes=0,
    ),
    m.Timing(epoch=3, call=4, call_bytes=800, seconds=0.5, is_paused=True),
    m.Pause(epoch=3, call_bytes=400),
    m.Probe(epoch=3, round=1, flows=((1, 100),), seconds=3.0),
    m.Probed(epoch=3, round=1, arrivals=((1, 0.1, 0.2),)),
    m.Resume(epoch=3),
    m.Reach(epoch=3, reached=(1,), unreached=(2,), forwarded=(2,)),
    m.Query(),
    m.Overview(
        calls=4,
        state="serving",
        members=(m.Listed("a", "h:1", 4, None, True, m.TimeSplit(0.5, 0.25, 0.25)),),
        awaited=("a",),
        links=(m.ListedLink("a", "b", "one-way", 1e6, 5e5),),
        sites=(("a",), ("b",)),
        probe_age=2.5,
        long_call="",
        steps_per_second=2.0,
        bottleneck=m.Bottleneck("a", "link", "b", 0.5, 60.0),
        ended=None,
        events=(m.Event(1.5, "Node a joined."),),
    ),
    m.RunState(
        state="running",
        protocol="flow",
        nodes=2,
        joined=2,
        averages=0,
        awaited=("a",),
        rounds=m.Rounds(3, 0.5, ("a", "b"), (0,), _LEVELS, _LEVELS, 1, False, _LEVELS, None, 2.0),
        ended=None,
        events=(),
    ),
)

_DATA = memoryview(bytes(8))

PEER_MESSAGES = (
    peer_messages.Up("up", 3, 0, 1, 99, 0, 1.0, 0, "f8", (2,), b"", _DATA),
    peer_messages.Down("down", 3, 0, 0, 99, 0, 0, False, (), b"", _DATA),
    peer_messages.Replay("replay", 3, 0, 1, 99, 0, 1, _DATA, ("a", "b")),
    peer_messages.Part("part", 3, 0, 1, 99, 0, 1, b"", _DATA),
    peer_messages.Slice("slice", 3, 0, 1, 99, 0, (8,), b"", _DATA),
    peer_messages.Pull("pull", 3, 0, 1, 8),
    peer_messages.Filler("filler", 3, 0, 1, _DATA),
    peer_messages.Ack("ack", 3, 0, 1),
    peer_messages.Layout("layout", 3, 0, 1, b"average"),
    peer_messages.Failed("failed", 3, 0, 1, "why", True, False),
    peer_messages.Keepalive("keepalive", 3, 0, 1, 5, 99),
    peer_messages.SnapshotRequest("request", 3, 0, 1, 1, 99, 0, bytes(16)),
    peer_messages.SnapshotChunk("snapshot", 3, 0, 0, 8, _DATA),
)

_GROUP = merged([summary_of(SensorReading((), (), (k,)), "a", 1, 2) for k in (0, 1, 1)])[0]
_NUMBERS = mesh.Numbers((), (), bytes(8))
_CONTACT = mesh.Contact("h:1", 5)
_NEWS = mesh.News(
    "a", 5, False, (_CONTACT,), (1, 7), True, mesh.Share(2, (_GROUP,), True, 1, 0), True
)

WORDS = (
    mesh.Seek("seek", "h:2", 7, "merge", 0, (0, 7), 10**6, (), _CONTACT),
    mesh.Here("here", _CONTACT, 7),
    mesh.Refusal("refusal", "why"),
    mesh.MeshBeat("beat", "h:2", 7, 1, 1, 0, 1, 0, True, _NEWS),
    mesh.MeshBeat("beat", "h:2", 7, 1, 1, 1, 2, 1, False, _NEWS),
    mesh.MeshBye("bye", 7, 1, True),
    mesh.MeshQuery("query"),
    mesh.Shared("shared", 7, 1, 1, 0, 0, True, 5.0, 0.1, mesh.Stamped(1, 4.0, _NUMBERS)),
    mesh.Full("full", _CONTACT, False),
    mesh.MeshReport(
        "report",
        "a",
        "h:2",
        10**6,
        _GROUP,
        None,
        None,
        True,
        (mesh.Neighbour("b", "h:1", 0.5, _NUMBERS, 0.1),),
        1,
        2,
        0,
        1.5,
    ),
)
