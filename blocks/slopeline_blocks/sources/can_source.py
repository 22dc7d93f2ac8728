import asyncio
import contextlib
import threading
from pathlib import Path
from typing import Any

from pydantic import Field

from slopeline.block import Source
from slopeline.block.settings import Names
from slopeline.errors import SettingError, log, printable, suggest
from slopeline.formats import urls
from slopeline.formats.messages.can import CanDecoder
from slopeline.sync.live_signals import LiveSignals
from slopeline.system.library_sockets import dropped_by, enlarge_buffer
from slopeline.transport.inbox import OVERFLOW, Inbox
from slopeline.transport.pump import pump
from slopeline.transport.side_thread import SideThread

_RETRY = 0.2  # seconds between looks for an interface that is away
_BUDGET = 256  # frames at once, after which other tasks get their turn
_BEHIND = 32  # frames at once, which show that the buffer may have been full
# python-can stamps these as it reads them.
_WITHOUT_STAMPS = ("slcan", "seeedstudio", "robotell", "iscan", "neousys")
# A SocketCAN socket gets no CAN FD frames unless it asks, and classic ones either way.
_OPTIONS: dict[str, dict[str, Any]] = {"slcan": {"timeout": 0}, "socketcan": {"fd": True}}
_FD_IF_TOLD = ("pcan", "kvaser", "vector", "ixxat", "nixnet")
_PASSIVE_BY_STATE = ("pcan", "systec")
_CAN_BE_PASSIVE = ("slcan", "vector", "nixnet", "kvaser", *_PASSIVE_BY_STATE)


class CanSource(Source):
    """Listens to a CAN bus, and decodes it with a DBC file. It never sends a frame.

    Each message is filtered on its own stamps. The interface may come late, go and come back.
    """

    class Settings(Source.Settings):
        interface: str = Field("socketcan", description="One of python-can's, like slcan or pcan.")
        channel: str = Field(min_length=1, description="Like can0 or /dev/ttyACM0.")
        dbc: Path = Field(description="The DBC file that describes the messages.")
        columns: Names | None = Field(
            None,
            description="Like Motor.Position. Default: each signal of each message that comes.",
        )
        bitrate: int | None = Field(None, gt=0, description="For an adapter that must be told.")
        options: dict[str, bool | int | float | str] = Field(
            {}, description="Further arguments for python-can's interface, like fd."
        )

    settings: Settings
    _bus: Any = None
    _thread: SideThread | None = None

    @classmethod
    def settings_for(cls, url: str) -> dict[str, Any]:
        place, settings = urls.split(url)
        interface, _, channel = place.partition("/")
        if not channel:
            interface, channel = "socketcan", interface
        return {
            "interface": interface,
            "channel": "/" * channel.startswith("dev/") + channel,
        } | settings

    def setup(self) -> None:
        super().setup()
        s = self.settings
        self._decoder = CanDecoder(s.dbc, s.columns or (), self.report)
        self._signals = LiveSignals(self, self._decoder, s.interface not in _WITHOUT_STAMPS)
        from can import VALID_INTERFACES

        if s.interface not in VALID_INTERFACES:
            hint = suggest(s.interface, sorted(VALID_INTERFACES))
            raise SettingError("interface", f"{s.interface!r} is unknown. {hint}")
        self._place = printable(f"{s.channel} ({s.interface})")

    async def run(self) -> None:
        self._check_options()
        self._thread, told = SideThread(), None
        while True:
            if problem := await self._thread.call(self._connect):
                if problem != told:
                    told = problem
                    log.warning("%s: waiting for %s: %s", self.name, self._place, problem)
            else:
                await self._listen()
                self._signals.break_off()
                self.report("outages", f"lost {self._place}. Waiting for it to come back.")
                await self._thread.call(self._disconnect)
            await asyncio.sleep(_RETRY)

    def finish(self) -> None:
        self._signals.finish()

    async def close(self) -> None:
        if self._thread:
            await asyncio.wait([self._thread.call(self._disconnect)], timeout=0.5)
            self._thread.close()

    def _check_options(self) -> None:
        """Warn of an option that python-can ignores, and of one that the DBC file calls for."""
        s = self.settings
        if s.options.get("listen_only") and s.interface not in _CAN_BE_PASSIVE:
            cure = "Set that mode with the adapter's own tool"
            if s.interface == "socketcan":
                cure = f"Run `ip link set {s.channel} type can listen-only on` while it is down"
            what = f"{self._place} ignores `listen_only`, so it may still acknowledge frames."
            log.warning("%s: %s %s, and remove the option.", self.name, what, printable(cure))
        if s.interface in _FD_IF_TOLD and "fd" not in s.options and self._decoder.has_fd_messages():
            what = f"{s.dbc} has CAN FD messages, which {self._place} does not receive by default."
            log.warning("%s: %s Set `fd` and its bit timing in `options`.", self.name, what)

    def _connect(self) -> str | None:
        """Open the bus. Returns why it cannot, if that may pass."""
        import can

        s = self.settings
        options: dict[str, Any] = _OPTIONS.get(s.interface, {}) | s.options
        options |= {"bitrate": s.bitrate} if s.bitrate else {}
        if options.get("listen_only") and s.interface in _PASSIVE_BY_STATE:
            options["state"] = can.BusState.PASSIVE
        elif options.get("listen_only") and s.interface == "kvaser":
            options["driver_mode"] = False  # its DRIVER_MODE_SILENT
        channel = int(s.channel) if s.channel.isdecimal() else s.channel
        try:
            self._bus = can.Bus(channel, s.interface, ignore_config=True, **options)
        except Exception as error:
            why = printable(str(_cause(error))).rstrip(".")
            if isinstance(error, OSError | can.CanInitializationError | can.CanOperationError):
                return f"{why}. Plug it in and bring it up, or correct `channel`."
            problem = (
                f"cannot open {self._place}: {why}. Check its driver, `bitrate` and `options`."
            )
            raise SettingError("interface", problem) from None
        return None

    def _disconnect(self) -> None:
        bus, self._bus = self._bus, None
        with contextlib.suppress(Exception):  # it may have gone already
            bus.shutdown()

    async def _listen(self) -> None:
        """Return when the interface has gone."""
        try:
            descriptor = self._bus.fileno()
        except NotImplementedError:
            descriptor = -1
        log.info("%s: taking samples from %s", self.name, self._place)
        if descriptor < 0:
            await self._listen_on_a_thread()
            return
        enlarge_buffer(descriptor)
        self._dropped = 0
        await pump(descriptor, self._read, self.gates)

    def _read(self) -> bool:
        """Read what waits. A frame with a timestamp goes on before any look for a second."""
        return (not self._signals.stamped or self._read_up_to(1)) and self._read_up_to(_BUDGET)

    def _read_up_to(self, most: int) -> bool:
        frames: list[Any] = []
        try:
            while len(frames) < most and (frame := self._bus.recv(0)) is not None:
                frames.append(frame)
        except Exception as error:
            self._signals.take(frames)
            return self._survives(error)
        self._signals.take(frames)
        if len(frames) >= _BEHIND and (dropped := dropped_by(self._bus.fileno())) > self._dropped:
            self.report("overflows", OVERFLOW, dropped - self._dropped)  # the stamps show where
            self._dropped = dropped
        return True

    def _survives(self, error: Exception) -> bool:
        if isinstance(cause := _cause(error), OSError):
            return False
        if isinstance(cause, UnicodeError):  # or slcan would stumble on those bytes for ever
            self._bus.flush()
        self._signals.skip("the interface could not read it")
        return True

    async def _listen_on_a_thread(self) -> None:
        """Read an interface that has no file descriptor to wait on."""
        assert self._thread
        inbox: Inbox[Any] = Inbox()
        stop = threading.Event()

        def receive() -> None:
            with contextlib.suppress(Exception):
                while not stop.is_set():
                    if (frame := self._bus.recv(_RETRY)) is not None:
                        inbox.put(frame, 200)
            inbox.end()

        self._thread.call(receive)
        try:
            await inbox.run(self._signals.take, self._signals.overflow, self.gates)
        finally:
            stop.set()
            inbox.close()


def _cause(error: BaseException) -> BaseException:
    return _cause(error.__cause__) if error.__cause__ else error
