"""Where a run's broker listens, and the key that it asks for."""

import os
import random
import secrets
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from doefed.errors import InputError, RunError, suggest
from doefed.federation.configs import read_config
from doefed.federation.roles import federates
from doefed.study.keys import Study

KEY_VARIABLE = "HELICS_BROKER_KEY"
HELICS_LATER_S = 30  # HELICS gives up on a silent peer only after the watchdog, which can name it
FREE_PORTS = range(20_000, 32_000, 50)  # below the range that the system hands out
# A tcp core hangs on a message larger than its buffer, and cannot bind a port that another run has just closed.
TCP = {"maxsize": 1 << 24, "reuse_address": True}

_claims: list[socket.socket] = []


@dataclass(frozen=True)
class Address:
    core: str
    interface: str
    port: int
    key: str
    broker_init: str
    core_init: str

    @classmethod
    def of(cls, study: Study, folder: Path, host: str | None) -> Self:
        config, keys = read_config(folder, "broker"), study.federation
        core, interface = config.pop("core_type", "zmq"), config.pop("local_interface", "127.0.0.1")
        core, port, key = keys.core or core, keys.port, os.environ.get(KEY_VARIABLE)
        count = len(federates(study))
        if keys.hosts:
            hosts = {each.name: each for each in keys.hosts}
            if host not in hosts:
                raise InputError(
                    f"The study lists hosts, so each runs its own runner file.{suggest(host or '', hosts)} "
                    "Write them with `doefed runner`, and start each with `helics run`."
                )
            interface, port, root = hosts[host].address, hosts[host].port, keys.hosts[0]
            if host != root.name:
                config |= {"broker_address": root.address, "brokerport": root.port}
                count = len(federates(study, host))
        if not key and (keys.hosts or not interface.startswith("127.")):
            raise InputError(f"To listen beyond loopback, set {KEY_VARIABLE} to the same secret on every host.")
        ports = 2 * (count + len(keys.hosts)) + 12
        if port is None:
            candidates = random.sample(FREE_PORTS, len(FREE_PORTS))
            free = (first for first in candidates if not _obstacle(interface, first, ports))
            port = next((first for first in free if _claim(interface, first, ports)), candidates[0])
        if obstacle := _obstacle(interface, port, ports):
            raise RunError(f"{obstacle} The broker needs {ports} ports from {port}; choose another port or address.")
        shared = {"local_interface": interface, "timeout": f"{round(keys.watchdog_s) + HELICS_LATER_S}s"}
        shared |= TCP if core == "tcp" else {}
        broker_init = _flags(shared | config | {"federates": count, "port": port, "portstart": port + 2})
        core_init = _flags(shared | {"broker_address": interface, "brokerport": port})
        return cls(core, interface, port, key or secrets.token_hex(16), broker_init, core_init)

    @property
    def environment(self) -> dict[str, str]:
        """All that a program's HELICS library needs to join."""
        return {
            "HELICS_CORE_TYPE": self.core,
            "HELICS_CORE_INIT_STRING": self.core_init,
            "HELICS_BROKER_ADDRESS": self.interface,
            "HELICS_BROKER_PORT": str(self.port),
            KEY_VARIABLE: self.key,
        }


def _flags(settings: dict[str, Any]) -> str:
    return " ".join(f"--{name}" if value is True else f"--{name}={value}" for name, value in settings.items() if value)


def _claim(interface: str, first: int, count: int) -> bool:
    """Keep other runs off ports that federates will bind only later, by holding the UDP port of each block."""
    held = [socket.socket(type=socket.SOCK_DGRAM) for _ in range(0, count, FREE_PORTS.step)]
    try:
        for block, each in enumerate(held):
            each.bind((interface, first + block * FREE_PORTS.step))
    except OSError:
        for each in held:
            each.close()
        return False
    _claims.extend(held)
    return True


def _obstacle(interface: str, first: int, count: int) -> str:
    for port in range(first, first + count):
        with socket.socket() as probe:
            if os.name == "posix":
                probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            try:
                probe.bind((interface, port))
            except OSError as error:
                return f"Port {port} on {interface} cannot be used: {error.strerror}."
    return ""
