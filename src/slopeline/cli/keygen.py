"""`pipeline keygen`"""

from pathlib import Path

import click

from slopeline import system
from slopeline.errors import log
from slopeline.transport import keys


@click.command("keygen")
@click.argument("name")
def command(name: str) -> None:
    """Make a CURVE key pair: NAME.key for the other hosts, and NAME.key_secret to stay here."""
    public = Path(name.removesuffix(".key") + ".key")
    keys.generate(public)
    log.info("Copy %s to the other hosts. Keep %s on this one.", public, keys.secret_path(public))
    if not system.HAS_FILE_MODES:
        log.warning(
            "on this system, whoever may read this folder may read the secret. Keep it in your "
            "user profile, or limit its access with icacls."
        )
