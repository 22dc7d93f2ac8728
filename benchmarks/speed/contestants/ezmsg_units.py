"""ezmsg_units SYSTEM WIRE FEED OUT, or ezmsg_units SYSTEM inside FOLDER.

All four units share one process, where ezmsg hands messages on by reference. The NumPy units pass
a bare (times, array) pair, which is cheaper than an AxisArray. The edges are plain sockets under
`add_reader`, which is several times faster than `zmq.asyncio`.
"""

import asyncio
import os
import socket
import sys

os.environ["EZMSG_DISABLE_BACKPRESSURE_WARNING"] = "1"
os.environ["EZMSG_ALLOW_LOCAL"] = "1"

import ezmsg.core as ez
import msgpack
import numpy as np

from ..workload import CHAIN, CHANNELS, RATE
from .relay import EVENTS, POLLIN, open_sockets

SYSTEM, WIRE, *PLACES = sys.argv[1:]
STOCK = SYSTEM == "ezmsg-stock"
BATCH = 256 if SYSTEM == "ezmsg-batched" else 1

if STOCK:
    from ezmsg.sigproc.filter import Filter, FilterCoefficients
    from ezmsg.util.messages.axisarray import AxisArray
if WIRE == "inside":
    from .tape import Recorder, play
else:
    inlet, outlet = open_sockets(*PLACES)


class Fir(ez.Unit):
    INPUT_SIGNAL = ez.InputStream(tuple)
    OUTPUT_SIGNAL = ez.OutputStream(tuple)

    def __init__(self, taps):
        super().__init__()
        self.taps = taps[::-1].copy()
        self.held = np.zeros((len(taps) - 1, len(CHANNELS)))

    @ez.subscriber(INPUT_SIGNAL)
    @ez.publisher(OUTPUT_SIGNAL)
    async def on_rows(self, message):
        times, rows = message
        joined = np.concatenate((self.held, rows))
        self.held = joined[len(rows) :]
        if len(rows) == 1:
            out = self.taps.dot(joined)[None]
        else:
            shape, strides = (len(self.taps), rows.size), joined.strides
            windows = np.ndarray(shape, np.float64, joined, 0, strides)
            out = self.taps.dot(windows).reshape(rows.shape)
        yield self.OUTPUT_SIGNAL, (times, out)


class Receive(ez.Unit):
    OUTPUT_SIGNAL = ez.OutputStream(object)

    @ez.publisher(OUTPUT_SIGNAL)
    async def receive(self):
        ready = asyncio.Event()
        asyncio.get_running_loop().add_reader(inlet.fileno(), ready.set)
        while True:
            while inlet.get(EVENTS) & POLLIN:
                times, rows = message = self.read()
                if STOCK:
                    axes = {"time": AxisArray.TimeAxis(RATE, times[0])}
                    message = AxisArray(rows, ["time", "ch"], axes, stream_dim="time")
                yield self.OUTPUT_SIGNAL, message
            ready.clear()
            await ready.wait()

    def read(self):
        if WIRE == "float64":
            return [0.0], np.frombuffer(inlet.recv(copy=False)).reshape(-1, len(CHANNELS))
        samples = [msgpack.unpackb(inlet.recv())]
        while len(samples) < BATCH and inlet.get(EVENTS) & POLLIN:
            samples.append(msgpack.unpackb(inlet.recv()))
        rows = np.array([[sample[name] for name in CHANNELS] for sample in samples])
        return [sample["t"] for sample in samples], rows


class Send(ez.Unit):
    INPUT_SIGNAL = ez.InputStream(object)

    async def initialize(self):
        self.pack, self.keys = msgpack.Packer().pack, ("t", *CHANNELS)

    @ez.subscriber(INPUT_SIGNAL)
    async def send(self, message):
        times, rows = ([message.axes["time"].offset], message.data) if STOCK else message
        if WIRE == "float64":
            outlet.send(np.ascontiguousarray(rows))
            return
        for t, row in zip(times, rows.tolist(), strict=True):
            outlet.send(self.pack(dict(zip(self.keys, (t, *row), strict=True))))


class Play(ez.Unit):
    OUTPUT_SIGNAL = ez.OutputStream(tuple)

    @ez.publisher(OUTPUT_SIGNAL)
    async def play(self):
        async for rows, t_ns in play(*PLACES):
            yield self.OUTPUT_SIGNAL, (t_ns, rows)


class Record(ez.Unit):
    INPUT_SIGNAL = ez.InputStream(tuple)

    async def initialize(self):
        self.recorder = Recorder(*PLACES)

    @ez.subscriber(INPUT_SIGNAL)
    async def record(self, message):
        self.recorder.take(message[1])
        if self.recorder.full:
            self.recorder.save()
            await asyncio.sleep(0.01)  # the source saves its times too
            raise ez.NormalTermination


def main():
    def fir(taps):
        return Filter(coefs=FilterCoefficients(taps, np.ones(1))) if STOCK else Fir(taps)

    source, sink = (Play(), Record()) if WIRE == "inside" else (Receive(), Send())
    smoother, differentiator = map(fir, CHAIN)
    with socket.create_server(("127.0.0.1", 0)) as probe:  # so as never to join another's graph
        address = probe.getsockname()
    ez.run(
        components={"FEED": source, "POSITION": smoother, "VELOCITY": differentiator, "OUT": sink},
        connections=[
            (source.OUTPUT_SIGNAL, smoother.INPUT_SIGNAL),
            (smoother.OUTPUT_SIGNAL, differentiator.INPUT_SIGNAL),
            (differentiator.OUTPUT_SIGNAL, sink.INPUT_SIGNAL),
        ],
        graph_address=address,
        auto_start=True,
        force_single_process=True,
    )


if __name__ == "__main__":
    main()
