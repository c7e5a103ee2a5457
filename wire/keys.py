"""Writes and reads the cluster's secret file, and derives two CURVE key pairs from the secret."""

import hmac
import os
import re
import secrets
from dataclasses import dataclass, field
from pathlib import Path

import zmq
from zmq.utils import z85

from ..errors import InputError
from ..errors.checks import check_path

_PREFIX = "qconsensus-secret-1:"
_MAX_FILE_BYTES = 4096


@dataclass(frozen=True)
class Keys:
    """CURVE keys as Z85 text. Listening sockets use the server pair, callers the client pair."""

    server_public: bytes = field(repr=False)
    server_secret: bytes = field(repr=False)
    client_public: bytes = field(repr=False)
    client_secret: bytes = field(repr=False)


def write_secret(path: Path) -> None:
    """Make a new secret that only its owner can read. An existing file is never replaced."""
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        with os.fdopen(descriptor, "w") as file:
            file.write(f"{_PREFIX}{secrets.token_hex(32)}\n")
    except FileExistsError:
        raise InputError(
            f"{path} already exists, and a cluster may depend on it. "
            "Choose another name, or remove it first."
        ) from None
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def read_keys(path: str | os.PathLike[str] | None) -> Keys | None:
    if path is None:
        return None
    check_path(path, "--secret-file")
    try:
        with open(path, "rb") as file:
            data = file.read(_MAX_FILE_BYTES)
    except OSError as error:
        raise InputError(
            f"Cannot read the secret file {path}: {error.strerror}. "
            "Make one with `consensus keygen FILE` and copy it to every host."
        ) from None
    # The text is ASCII, so dropping all other bytes undoes any encoding, mark or line ending.
    text = bytes(byte for byte in data if 32 < byte < 127).decode()
    found = re.fullmatch(_PREFIX + "([0-9a-fA-F]{64})", text)
    if not found:
        raise InputError(
            f"{path} is not a secret made by `consensus keygen`. Copy the whole file again."
        )
    if not zmq.has("curve"):
        raise InputError("This libzmq was built without CURVE. Install pyzmq from its wheel.")
    secret = bytes.fromhex(found[1])
    server, client = (z85.encode(hmac.digest(secret, role, "sha256")) for role in (b"s", b"c"))
    return Keys(zmq.curve_public(server), server, zmq.curve_public(client), client)
