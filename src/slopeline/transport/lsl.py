"""Loads and configures the Lab Streaming Layer library, once for the process."""

import os
from pathlib import Path
from typing import Any

from slopeline.errors import SettingError, printable
from slopeline.system.library_sockets import keep_to_loopback, new_sockets

_CONFIGS = ("lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg")
_QUIET = "[log]\nlevel = -3\n"
_THIS_HOST = "[multicast]\nResolveScope = machine\n[lab]\nKnownPeers = {127.0.0.1}\n"

_network: bool | None = None  # as the library was set up


def library(network: bool) -> Any:
    global _network
    try:
        import pylsl
    except RuntimeError as error:
        why = printable(str(error).partition("\n")[0])
        raise SettingError("type", f"{why} Install liblsl, and name it in PYLSL_LIB.") from None
    if _network is None:
        _network = network
        if not _has_own_config():
            pylsl.set_config_content(_QUIET + ("" if _network else _THIS_HOST))
    if network != _network:
        raise SettingError("network", "another block has set it otherwise. Make them agree.")
    return pylsl


def new_outlet(pylsl: Any, info: Any) -> Any:
    with new_sockets() as sockets:
        outlet = pylsl.StreamOutlet(info)
    if not (_network or _has_own_config()):
        keep_to_loopback(sockets, "LSL")
    return outlet


def _has_own_config() -> bool:
    return "LSLAPICFG" in os.environ or any(Path(path).expanduser().exists() for path in _CONFIGS)
