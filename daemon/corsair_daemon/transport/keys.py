"""CURVE key files, in the format that every ZeroMQ binding reads."""

import os
import re
from dataclasses import dataclass, field
from pathlib import Path

import zmq

from ..errors import RequestError


@dataclass(frozen=True)
class KeyPair:
    """The public and the secret CURVE key of one party, in Z85 encoding."""

    public: bytes
    secret: bytes = field(repr=False)


def write_keys(path: str | os.PathLike[str], *, overwrite: bool = False) -> tuple[Path, Path]:
    """Make a CURVE key pair, which encrypts and authenticates connections between computers.

    Parameters
    ----------
    path : path
        The name of the two files without their suffix, such as ``keys/operator``.
    overwrite : bool, optional
        Whether to replace files that exist.

    Returns
    -------
    public, secret : Path
        ``PATH.key``, which is handed to the other side, and ``PATH.key_secret``, which only its owner can read.

    Examples
    --------
    >>> public, secret = write_keys("keys/operator")
    >>> print(public, secret)
    keys/operator.key keys/operator.key_secret
    """
    files = Path(f"{os.fspath(path)}.key"), Path(f"{os.fspath(path)}.key_secret")
    for file in files:
        if file.exists() and not overwrite:
            raise RequestError(f"{file} exists; choose another name, or pass --overwrite")
    public, secret = (key.decode() for key in zmq.curve_keypair())
    public_text = f'curve\n    public-key = "{public}"\n'
    contents = (public_text, 0o644), (f'{public_text}    secret-key = "{secret}"\n', 0o600)
    files[0].parent.mkdir(parents=True, exist_ok=True)
    for file, (text, mode) in zip(files, contents, strict=True):
        file.unlink(missing_ok=True)
        file.touch(mode, exist_ok=False)
        file.write_text(text)
    return files


def read_public(path: Path) -> bytes:
    """Read the public key from a ``.key`` or ``.key_secret`` file."""
    return _read(path, "public")


def read_pair(path: Path) -> KeyPair:
    """Read both keys from a ``.key_secret`` file."""
    return KeyPair(_read(path, "public"), _read(path, "secret"))


def _read(path: Path, kind: str) -> bytes:
    # zmq.auth has a reader, but importing it brings in asyncio and doubles the client's start-up time.
    try:
        with path.open("rb") as file:
            text = file.read(4096)
    except OSError as error:
        raise RequestError(f"cannot read the key {path}: {error.strerror}") from None
    match = re.search(kind.encode() + rb'-key *= *"([0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#-]{40})"', text)
    if not match:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise RequestError(f"{path} holds no {kind} key; give a {suffix} file made by `corsair keys`")
    return match[1]
