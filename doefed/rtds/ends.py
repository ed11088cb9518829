"""Which kind of link each end holds, given the study's keys."""

import socket

from doefed.errors import RunError
from doefed.rtds.link import LOOPBACK, Endpoint, Link, TcpClient, TcpServer, Udp, bound, facing, resolve
from doefed.study.keys.rtds import Rtds


def bridge_end(keys: Rtds, size: int, emulator_port: int | None) -> Link:
    """The bridge's link: to `host` if the study gives one, and otherwise to the bundled emulator."""
    if keys.host and keys.port:
        return _to_host(keys, size, (resolve(keys.host), keys.port))
    if emulator_port is None:
        raise RunError("There is no rack to talk to. Set rtds.host and rtds.port.")
    emulator = (LOOPBACK, emulator_port)
    if keys.transport == "udp":
        return Udp(size, (LOOPBACK, 0), emulator)
    if keys.role == "client":
        return TcpClient(size, emulator)
    link = TcpServer(size, (LOOPBACK, 0), LOOPBACK)
    with bound(socket.SOCK_DGRAM, (LOOPBACK, 0)) as invitation:  # read by `invited_port`
        invitation.sendto(link.local[1].to_bytes(2), emulator)
    return link


def _to_host(keys: Rtds, size: int, rack: Endpoint) -> Link:
    if keys.transport == "udp":
        return Udp(size, (keys.local_address or facing(rack), keys.local_port or 0), rack)
    if keys.role == "server":
        return TcpServer(size, (keys.local_address or facing(rack), rack[1]), peer=rack[0])
    return TcpClient(size, rack, keys.local_address)


def emulator_end(keys: Rtds, size: int, place: Endpoint) -> TcpClient | TcpServer | Udp:
    """The emulator's link. It listens at `place`, or connects to it when the bridge is the server."""
    if keys.transport == "udp":
        return Udp(size, place)
    return TcpClient(size, place) if keys.role == "server" else TcpServer(size, place)


def invited_port(mailbox: socket.socket) -> int:
    """Wait for a bridge that is the TCP server to say which free port it took."""
    mailbox.settimeout(None)
    return int.from_bytes(mailbox.recv(2))
