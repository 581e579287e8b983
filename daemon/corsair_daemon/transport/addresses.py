"""ZeroMQ addresses: their defaults, and which of them are safe without keys."""

import ipaddress
import re
from pathlib import Path

from ..errors import RequestError

IPC = "ipc://"
CONTROL = "ipc://sockets/control"
TELEMETRY = "ipc://sockets/telemetry"
IMAGES = "ipc://sockets/images"

_TCP = re.compile(r"tcp://(?P<host>[\w.*-]+|\[[0-9a-fA-F:.]+\]):(?P<port>[0-9]{1,5})")
_EVERY_INTERFACE = ("*", "0.0.0.0", "[::]")


def resolve(address: str, folder: Path) -> str:
    """Check an address and return it, with the path of an ipc address made absolute from `folder`."""
    if address.startswith(IPC) and address != IPC and "\0" not in address:
        return IPC + str(folder.absolute() / address.removeprefix(IPC))
    match = _TCP.fullmatch(address)
    if not match or not 0 < int(match["port"]) < 2**16:
        raise RequestError(f"{address!r} is not an address; write ipc://PATH or tcp://HOST:PORT")
    return address


def is_local(address: str) -> bool:
    """Return whether only this computer can use an address. A host name is never looked up, so it is not local."""
    match = _TCP.fullmatch(address)
    if not match:
        return address.startswith((IPC, "inproc://"))
    try:
        return ipaddress.ip_address(match["host"].strip("[]")).is_loopback
    except ValueError:
        return False


def name_and_port(address: str) -> tuple[str, int] | None:
    """Return the host name and port of a TCP address, or None if the address has no name to look up."""
    match = _TCP.fullmatch(address)
    if not match or match["host"] == "*":
        return None
    try:
        ipaddress.ip_address(match["host"].strip("[]"))
    except ValueError:
        return match["host"], int(match["port"])
    return None


def require_keys(address: str, has_keys: bool, remedy: str) -> None:
    """Refuse an address that other computers can reach, unless CURVE keys have been given for it."""
    if not has_keys and not is_local(address):
        raise RequestError(
            f"{address} is not a local address, so it needs CURVE keys: make them with `corsair keys`, and {remedy}"
        )


def seen_from(address: str, control: str = "") -> str:
    """Turn an address that a daemon listens on into one that a client can connect to.

    A wildcard host such as ``*`` is replaced by the host of `control`, the address at which the client reached the
    daemon, or else by the loopback address.
    """
    match, reached = _TCP.fullmatch(address), _TCP.fullmatch(control)
    if not match or match["host"] not in _EVERY_INTERFACE:
        return address
    return f"tcp://{reached['host'] if reached else '127.0.0.1'}:{match['port']}"
