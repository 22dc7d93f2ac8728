"""Our source and sink for a run in one process, written as any user's blocks would be."""

from slopeline import Sink, Source

from .tape import Recorder, play


class Feed(Source):
    class Settings(Source.Settings):
        folder: str

    async def run(self):
        channels = ()
        async for values, t_ns in play(self.settings.folder):
            channels = channels or tuple(f"q{n}" for n in range(values.shape[1]))
            self.deliver(channels, values, t_ns)


class Out(Sink):
    class Settings(Sink.Settings):
        folder: str

    async def open(self):
        self._recorder = Recorder(self.settings.folder)

    def process(self, frame):
        self._recorder.take(frame.values)

    def finish(self):
        self._recorder.save()
