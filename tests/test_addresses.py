"""Nodes on two hosts find each other, whatever kind of address the coordinator has."""

import contextlib

import pytest
from support.hosts import can_make_hosts, hosts
from support.processes import wait_until

from qconsensus.wire.address import Address
from qconsensus.wire.door import Door
from qconsensus.wire.sockets import Sockets


@pytest.fixture(scope="module")
def two_hosts():
    if not can_make_hosts():
        pytest.skip("needs root and iproute2")
    with hosts(2) as made:
        yield made


def assert_they_agree(fleet, places, bind, nodes, **way):
    shared = {"insecure": True, "json": True}
    hub = fleet.start(*places[0], "consensus-coordinator", bind=bind, nodes=2, **way, **shared)
    port = hub.says(r"Listening on \S+:(\d+) ")[1]
    started = [
        fleet.start(
            *place, "consensus-node", coordinator=f"{host}:{port}", value=k, **more, **shared
        )
        for k, (place, (host, more)) in enumerate(zip(places, nodes))
    ]
    assert [node.result()["value"] for node in started] == [0.5, 0.5]


def test_a_port_alone_listens_on_the_coordinators_kind_of_address(fleet, two_hosts):
    assert_they_agree(fleet, two_hosts, "[::]:0", [("[fd77::1]", {"bind": ":6000"})] * 2)


def test_each_host_uses_its_own_link_local_scope(fleet, two_hosts):
    nodes = [("[fe80::1%link1]", {}), ("[fe80::1%link2]", {})]
    assert_they_agree(fleet, two_hosts, "[fe80::1%link1]:0", nodes, blind=True)
    assert "needs its interface" in fleet.node("[fe80::1]:5555").ends(2).err


@pytest.mark.parametrize("way", [{}, {"blind": True}], ids=["paced", "blind"])
def test_a_name_that_leads_to_loopback_on_its_own_host(fleet, two_hosts, write, way):
    # `ip netns exec` gives each command mounts of its own.
    mount = "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"'
    files = write("127.0.1.1 hub\n", "own"), write("10.77.0.1 hub\n", "other")
    places = [(*place, *mount, file) for place, file in zip(two_hosts, files)]
    assert_they_agree(fleet, places, "hub:0", [("hub", {})] * 2, **way)


@pytest.mark.parametrize("host", ["10.77.0.1", "[fd77::1]"])
def test_a_mesh_whose_first_node_listens_everywhere(fleet, two_hosts, host):
    first = fleet.mesh_node(*two_hosts[0], bind="[::]:7001", value=1, insecure=True)
    fleet.mesh_node(*two_hosts[1], join=f"{host}:7001", value=2, insecure=True)
    wait_until(lambda: first.shows(value=1.5, nodes=2), "the mean")


def test_a_door_that_advertises_a_name_stays_where_it_is():
    with contextlib.closing(Sockets(None)) as opened:
        door = Door(opened, None, Address("localhost", 0), [])
        places = [door.face([]) or door.bound for _ in range(2)]
        door.close()
    assert places[0] == places[1]
