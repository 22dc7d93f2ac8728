"""gnuradio_graph SYSTEM latency|throughput float32|padded FEED OUT: it has no float64 filter.

Each block is a thread. The usual graph splits the channels and takes sixteen. Filtering the
interleaved channels with spaced-out taps takes four, for more arithmetic. Either may win.
The split graph passes a row's padding on without filtering it.
"""

import sys

import numpy as np
from gnuradio import blocks, filter, gr, zeromq

from ..workload import CHAIN, CHANNELS, CHUNK, PADDED

TIMEOUT_MS = 60_000  # after a timeout, the scheduler rests the block for about 250 ms
BUFFER_ROWS = 64 * CHUNK  # for throughput; at 1 kHz no buffer ever holds more than a row


def main(system, goal, wire, feed, out):
    columns = PADDED if wire == "padded" else len(CHANNELS)
    graph = gr.top_block()
    width = columns if system == "gnuradio-split" else 1
    row = columns // width  # in items

    def sized(block):
        if goal == "throughput":
            block.set_min_output_buffer(BUFFER_ROWS * row)
        return block

    def filters(chain):
        return [sized(filter.fir_filter_fff(1, taps)) for taps in chain]

    source = sized(zeromq.pull_source(gr.sizeof_float, width, feed, TIMEOUT_MS))
    # Whole messages only: it would hold the rest of a split one back until the next came.
    source.set_output_multiple(row * (CHUNK if goal == "throughput" else 1))
    sink = zeromq.push_sink(gr.sizeof_float, width, out, TIMEOUT_MS)
    if width == 1:
        spaced = [np.kron(taps, np.eye(columns)[0])[: 1 - columns] for taps in CHAIN]
        graph.connect(source, *filters(spaced), sink)
    else:
        split = sized(blocks.vector_to_streams(gr.sizeof_float, columns))
        join = sized(blocks.streams_to_vector(gr.sizeof_float, columns))
        graph.connect(source, split)
        for n in range(columns):
            graph.connect((split, n), *filters(CHAIN if n < len(CHANNELS) else ()), (join, n))
        graph.connect(join, sink)
    graph.run()


if __name__ == "__main__":
    main(*sys.argv[1:])
