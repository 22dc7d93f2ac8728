# The harness sets the addresses; `format: frames` for chunks; and `overload: lossless` flat out.
blocks:
  feed:     {type: zmq_source, socket: pull, connect: "ipc://feed", rate: 1000}
  position: {type: smoother, input: feed, length: 7}
  velocity: {type: differentiator, input: position, length: 7}
  out:      {type: zmq_sink, input: velocity, socket: push, bind: "ipc://out"}
