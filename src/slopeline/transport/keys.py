"""CURVE key pairs, in ZeroMQ's own certificate files: NAME.key, and NAME.key_secret beside it."""

import os
import re
from pathlib import Path

import zmq

from slopeline.errors import ConfigError

_MAX_BYTES = 1 << 16
_Z85 = rb"[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}"


def secret_path(public: Path) -> Path:
    return public.with_name(public.name + "_secret")


def generate(public: Path) -> None:
    """Write a new pair. The secret's mode lets only its owner read it. No file is overwritten."""
    public_key, secret_key = (key.decode() for key in zmq.curve_keypair())
    body = f'metadata\n    version = "1"\ncurve\n    public-key = "{public_key}"\n'
    secret = secret_path(public)
    _create(secret, f'# A secret CURVE key.\n{body}    secret-key = "{secret_key}"\n', 0o600)
    try:
        _create(public, f"# A public CURVE key.\n{body}", 0o644)
    except ConfigError:
        secret.unlink()
        raise


def read_public(public: Path) -> bytes:
    return _read(public, "public", "Copy it from its host, or make it with `pipeline keygen`.")


def read_pair(public: Path) -> tuple[bytes, bytes]:
    """Return the public key and the secret one."""
    secret = secret_path(public)
    secret_key = _read(secret, "secret", "Run this where `pipeline keygen` made the pair.")
    public_key = read_public(public)
    try:
        matches = zmq.curve_public(secret_key) == public_key
    except zmq.ZMQError:
        matches = False
    if not matches:
        raise ConfigError(f"{public} and {secret} are not a pair. Make one with `pipeline keygen`.")
    return public_key, secret_key


def _create(path: Path, text: str, mode: int) -> None:
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
            file.write(text.encode())
    except FileExistsError:
        raise ConfigError(f"{path} exists, and is never replaced. Choose another name.") from None
    except OSError as error:
        raise ConfigError(f"cannot write {path}: {error.strerror}. Check the folder.") from None


def _read(path: Path, kind: str, cure: str) -> bytes:
    try:
        with path.open("rb") as file:
            text = file.read(_MAX_BYTES)
    except OSError as error:
        raise ConfigError(f"cannot read {path}: {error.strerror}. {cure}") from None
    found = re.search(rb'^\s*%b-key\s*=\s*"(%b)"' % (kind.encode(), _Z85), text, re.MULTILINE)
    if not found:
        raise ConfigError(f"{path} holds no {kind} key. {cure}")
    return found[1]
