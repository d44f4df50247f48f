"""Hosts as network namespaces, joined by a bridge. The machine's own network is left as it is.

    hub 10.77.0.1 [bridge] --- veth --- host 10.77.0.2
                           --- veth --- host 10.77.0.3 ...

The bridge lies in the hub's namespace, and no namespace has a route out. It needs root and iproute2.
"""

import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

INTERFACE = "net0"  # in every namespace


@dataclass(frozen=True)
class Host:
    namespace: str
    address: str
    port: str = ""  # the hub's end of its cable

    def line(self, *command: object) -> list[str]:
        """The command line that runs `command` on this host."""
        return ["ip", "netns", "exec", self.namespace, *map(str, command)]

    def ip(self, *arguments: str) -> None:
        subprocess.run(["ip", "-n", self.namespace, *arguments], check=True)


@dataclass(frozen=True)
class Network:
    hub: Host
    hosts: list[Host]

    def cut(self, host: Host) -> None:
        """Its packets vanish, and its own link stays up, so it is told nothing."""
        self.hub.ip("link", "set", host.port, "nomaster")

    def join(self, host: Host) -> None:
        self.hub.ip("link", "set", host.port, "master", INTERFACE, "up")


@contextmanager
def network(count: int) -> Iterator[Network]:
    """A hub and `count` hosts. Deleting a namespace deletes its devices too."""
    prefix = f"tilegraph-{os.getpid()}"
    hub = Host(f"{prefix}-hub", "10.77.0.1")
    hosts = [Host(f"{prefix}-{n}", f"10.77.0.{n + 2}", f"port{n}") for n in range(count)]
    made = Network(hub, hosts)
    with ExitStack() as stack:
        for host in (hub, *hosts):
            subprocess.run(["ip", "netns", "add", host.namespace], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", host.namespace])
        # Else the bridge's address would be that of a port, and change when the port is taken off.
        hub.ip("link", "add", INTERFACE, "address", "02:00:00:00:00:01", "type", "bridge")
        for host in hosts:
            far_end = "peer", "name", INTERFACE, "netns", host.namespace
            hub.ip("link", "add", host.port, "type", "veth", *far_end)
            made.join(host)
        for host in (hub, *hosts):
            host.ip("address", "add", f"{host.address}/24", "dev", INTERFACE)
            host.ip("link", "set", INTERFACE, "up")
            host.ip("link", "set", "lo", "up")
        yield made
