blocks:
  arm:      {type: simulator, rate: 1000, process: sensor}
  position: {type: smoother, input: arm, length: 7}
  velocity: {type: differentiator, input: position, order: 1, mode: causal, length: 9}
  control:  {type: zmq_sink, input: [position, velocity], bind: "tcp://127.0.0.1:9872"}
  log:      {type: file_sink, input: [velocity], path: velocity.csv}
