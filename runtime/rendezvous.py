"""Bring the processes of one command together, and stop them all when one dies.

The leader keeps a TCP connection to each follower. Nothing travels on it after the greeting: it is there to break.
JAX's own heartbeat can be made as quick, but it ends each survivor by an abort with a stack dump, and it cannot tell
the processes which of them share a machine before their devices are chosen.
"""

import atexit
import contextlib
import json
import select
import selectors
import socket
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from typing import Any

from hpscnn.runtime.errors import InputError, RunError
from hpscnn.runtime.exits import FAILED, stop

JOIN_SECONDS = 300.0
GREETING_SECONDS = 10.0
LONGEST_LINE = 2**20
GRACE_SECONDS = 1.0  # processes often fail together, and then each should give its own reason
KEEPALIVE = {"TCP_KEEPIDLE": 20, "TCP_KEEPINTVL": 10, "TCP_KEEPCNT": 4}  # a vanished node is missed within a minute

# JAX's coordination service runs in a child that outlives the leader, so that followers have time to stop in order.
SERVICE = """
import sys, time
from jaxlib import _jax
service = _jax.get_distributed_runtime_service(sys.argv[1], int(sys.argv[2]), heartbeat_timeout=100)
print(flush=True)
sys.stdin.read()
time.sleep(10)
"""


@dataclass(frozen=True)
class Membership:
    """This process's place among its peers."""

    host: str
    port: int
    processes: int
    index: int
    job: str = ""  # tells its peers from those of another command that has the same port

    @property
    def on_one_machine(self) -> bool:
        return self.host in ("127.0.0.1", "localhost")


def meet(member: Membership, card: Any) -> tuple[int, list[Any]]:
    """Wait for all processes and begin to watch them. Each hands in a `card`: anything that JSON can hold.

    Returns the port of JAX's service on the leader's host, and all cards in the order of the processes.
    """
    deadline = time.monotonic() + JOIN_SECONDS
    service = None
    if member.index == 0:
        peers, cards = _gather(member, deadline)
        service, port = _start_service(member)
        cards = [card, *cards]
        for peer in peers:
            with contextlib.suppress(OSError):  # the watch reports a peer that is already gone
                _send(peer, "welcome", [port, cards])
    else:
        leader, (port, cards) = _greet(member, card, deadline)
        peers = [leader]
    finished = threading.Event()
    atexit.register(finished.set)  # JAX's own exit hook runs later, and waits until every process has come this far
    threading.Thread(target=_watch, args=(peers, finished, service), daemon=True).start()
    return port, cards


def _listen(member: Membership, port: int) -> socket.socket:
    if not member.on_one_machine and socket.has_dualstack_ipv6():
        return socket.create_server(("", port), family=socket.AF_INET6, dualstack_ipv6=True, backlog=member.processes)
    return socket.create_server(("127.0.0.1" if member.on_one_machine else "", port), backlog=member.processes)


def _gather(member: Membership, deadline: float) -> tuple[list[socket.socket], list[Any]]:
    try:
        listener = _listen(member, member.port)
    except OSError as error:
        raise InputError(f"cannot listen on port {member.port} ({error.strerror}). Change --coordinator") from None
    expected = {_greeting(member, index): index for index in range(1, member.processes)}
    peers, cards = [], {}
    with listener:
        while expected:
            if not select.select([listener], [], [], max(0, deadline - time.monotonic()))[0]:
                missing = ", ".join(map(str, expected.values()))
                raise RunError(f"process {missing} did not join within {JOIN_SECONDS:g} s. Start all of them together")
            peer, _ = listener.accept()
            greeting, card = _receive(peer, GREETING_SECONDS)
            if greeting in expected:
                peers.append(peer)
                cards[expected.pop(greeting)] = card
            else:
                peer.close()
    return peers, [cards[index] for index in sorted(cards)]


def _greet(member: Membership, card: Any, deadline: float) -> tuple[socket.socket, Any]:
    address = f"{member.host}:{member.port}"
    while True:
        try:
            leader = socket.create_connection((member.host.strip("[]"), member.port), GREETING_SECONDS)
            break
        except OSError as error:
            if isinstance(error, socket.gaierror) or time.monotonic() > deadline:
                raise RunError(f"cannot reach process 0 at {address} ({error}). Check --coordinator") from None
            time.sleep(0.1)
    _send(leader, _greeting(member, member.index), card)
    subject, answer = _receive(leader, JOIN_SECONDS + 60)
    if subject != "welcome":
        leader.close()
        raise RunError(
            f"process 0 at {address} stopped or turned this one away. "
            "All need the same command and --processes, each its own --process_index, and no other job that port"
        )
    return leader, answer


def _greeting(member: Membership, index: int) -> str:
    return f"hpscnn {index} of {member.processes} in {member.job}"


def _send(peer: socket.socket, subject: str, content: Any) -> None:
    peer.sendall(json.dumps([subject, content]).encode() + b"\n")


def _receive(peer: socket.socket, seconds: float) -> tuple[str, Any]:
    """A subject and its content. The subject is empty if the peer is silent, gone or not one of ours."""
    peer.settimeout(seconds)
    try:
        with peer.makefile("rb") as stream:
            subject, content = json.loads(stream.readline(LONGEST_LINE))
    except (OSError, ValueError, TypeError, RecursionError):
        return "", None
    return str(subject), content


def _start_service(member: Membership) -> tuple[subprocess.Popen, int]:
    with _listen(member, 0) as probe:
        port = probe.getsockname()[1]
    address = f"{'127.0.0.1' if member.on_one_machine else '[::]'}:{port}"
    service = subprocess.Popen(
        [sys.executable, "-P", "-c", SERVICE, address, str(member.processes)],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        start_new_session=True,  # out of reach of Ctrl-C
    )
    if not (service.stdout and service.stdout.readline()):
        raise RunError(f"JAX's coordination service did not start on {address}. Run the command again")
    return service, port


def _watch(peers: list[socket.socket], finished: threading.Event, service: subprocess.Popen | None) -> None:
    """Stop this process when a connection breaks. Holding `service` keeps its stdin open, and so keeps it alive."""
    broken = selectors.DefaultSelector()
    for peer in peers:
        peer.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for option, value in KEEPALIVE.items():
            if hasattr(socket, option):
                peer.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), value)
        broken.register(peer, selectors.EVENT_READ)
    broken.select()
    if not finished.wait(GRACE_SECONDS):
        stop("error: another process has stopped; see its messages. Run the same command again to resume", FAILED)
