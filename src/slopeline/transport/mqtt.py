"""A connection to an MQTT broker that reconnects by itself."""

import asyncio
import contextlib
import os
import socket
import ssl
import sys
from collections import Counter
from collections.abc import Callable
from typing import Any, Protocol

from slopeline.errors import SettingError, log
from slopeline.transport.side_thread import SideThread

_KEEPALIVE = 5  # seconds; a dead link is noticed within twice this
_CONNECT_TIMEOUT = 2.0  # seconds that the start waits for a broker's answer
_CLOSE_TIMEOUT = 0.5
_UNAVAILABLE = 0x88  # the one refusal that may be temporary


class Owner(Protocol):
    """The block that uses the connection. Its settings include `BrokerSettings`."""

    name: str
    settings: Any
    counters: Counter[str]

    def report(self, counter: str, message: str) -> None: ...


def check_topic(topic: str, wildcards: bool) -> None:
    levels = topic.split("/")
    wild = [level for level in levels if "+" in level or "#" in level]
    misplaced = "#" in levels[:-1] or any(len(level) > 1 for level in wild)
    if not 0 < len(topic.encode()) < 65536 or (misplaced if wildcards else wild):
        raise SettingError("topic", f"{topic!r:.60} is no topic. Write it like robot/arm.")


class Broker:
    """paho's client, on a thread of its own. `on_change` is called on the event loop."""

    def __init__(self, block: Owner, on_change: Callable[[], None]) -> None:
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        self._settings = block.settings
        self._block, self._on_change = block, on_change
        self._port = self._settings.port or (8883 if self._settings.tls else 1883)
        self.url = f"mqtt://{self._settings.host}:{self._port}"
        self.connected = False
        self._loop = asyncio.get_running_loop()
        self._answer: asyncio.Future[Any] = self._loop.create_future()
        self._closed = False
        self._unanswered = False  # whether a connection has ended since the last answer
        self.client = client = Client(CallbackAPIVersion.VERSION2, self._settings.client_id)
        client.reconnect_delay_set(0.1, 1)  # type: ignore[arg-type]
        client.on_socket_open = _set_no_delay
        client.on_connect = lambda c, _, flags, reason, p: self.call(self._on_answer, reason)
        # paho calls this while it handles the exception, and tells of it in no other way.
        client.on_connect_fail = lambda c, _: self.call(self._on_failure, sys.exc_info()[1])
        client.on_disconnect = lambda *_: self.call(self._on_lost)

    async def open(self) -> None:
        """Connect. A refusal is an error, but a broker that is not there yet is waited for."""
        self._set_login()
        self.client.connect_async(self._settings.host, self._port, _KEEPALIVE)
        self.client.loop_start()
        await asyncio.wait([self._answer], timeout=_CONNECT_TIMEOUT)
        reason = self._answer.result() if self._answer.done() else None
        self._answer.cancel()
        if reason is not None and reason.is_failure and reason.value != _UNAVAILABLE:
            raise SettingError("username", self._refusal(reason))
        if not (self.connected or self._block.counters["refused"]):
            cure = "Start it, or check `host`, `port` and `tls`."
            log.warning("%s: waiting for the broker at %s. %s", self._block.name, self.url, cure)

    async def close(self) -> None:
        self._closed = True
        self.client.disconnect()
        thread = SideThread()
        stopped = thread.call(self.client.loop_stop)
        thread.close()
        await asyncio.wait(
            [stopped], timeout=_CLOSE_TIMEOUT
        )  # it may be stuck in a call to the broker

    def call(self, function: Callable[..., None], *arguments: Any) -> None:
        """Schedule a call on the event loop, from paho's thread."""
        with contextlib.suppress(RuntimeError):  # the loop has closed meanwhile
            if not self._closed:
                self._loop.call_soon_threadsafe(function, *arguments)

    def _set_login(self) -> None:
        variable = self._settings.password_env
        if variable and variable not in os.environ:
            raise SettingError("password_env", f"{variable} is not set. Export it first.")
        if variable and not self._settings.username:
            raise SettingError("username", "is missing. A password needs one.")
        self.client.username_pw_set(self._settings.username, variable and os.environ[variable])
        self._set_tls()

    def _set_tls(self) -> None:
        s = self._settings
        if not s.tls:
            if s.ca or s.certificate or s.key:
                raise SettingError("tls", "is off, so no certificate is used. Set `tls: true`.")
            return
        if s.key and not s.certificate:
            raise SettingError("certificate", "is missing. A `key` needs one.")
        setting = "ca"
        try:
            context = ssl.create_default_context(cafile=s.ca)
            if s.certificate:
                setting = "certificate"
                context.load_cert_chain(s.certificate, s.key, password="")
        except OSError as error:
            why = "it is not PEM, or lacks its key" if isinstance(error, ssl.SSLError) else None
            problem = f"cannot use {getattr(s, setting)}: {why or error.strerror}."
            raise SettingError(setting, f"{problem} Give PEM files with no password.") from None
        self.client.tls_set_context(context)

    def _on_failure(self, error: BaseException | None) -> None:
        if isinstance(error, ssl.SSLCertVerificationError):
            why = f"the certificate of {self.url} is not trusted: {error.verify_message}."
            self._block.report("refused", f"{why} Check `host`, or name its authority in `ca`.")
        elif self._settings.tls and isinstance(error, ssl.SSLError | ConnectionResetError):
            cure = "Check that `port` is its TLS port, and whether it asks for a `certificate`."
            self._block.report("refused", f"TLS with {self.url} has failed. {cure}")
        self._on_answer(None)

    def _on_answer(self, reason: Any) -> None:
        self._unanswered = False
        if reason is not None and not reason.is_failure:
            self.connected = True
            log.info("%s: connected to %s", self._block.name, self.url)
            self._on_change()
        elif reason is not None and self._answer.done():
            self._block.report("refused", self._refusal(reason))
        if not self._answer.done():
            self._answer.set_result(reason)

    def _on_lost(self) -> None:
        if self.connected:
            self.connected = False
            self._block.report("outages", f"lost {self.url}. Waiting for it to come back.")
            self._on_change()
        elif self._unanswered:  # once, the broker may have been restarting
            tls = "whether it asks for a `certificate`" if self._settings.tls else "`tls`"
            self._block.report("refused", f"{self.url} hangs up at once. Check `port`, and {tls}.")
        self._unanswered = True

    def _refusal(self, reason: Any) -> str:
        return f"{self.url} refuses us: {reason}. Check `username`, `password_env` and `client_id`."


def _set_no_delay(client: Any, userdata: Any, connection: Any) -> None:
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
