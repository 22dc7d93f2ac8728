blocks:
  arm: {type: simulator, rate: 1000, process: sensor}
  position: {type: smoother, input: arm, length: 7}
  velocity: {type: differentiator, input: position, order: 1, length: 25, family: min-noise}
  acceleration: {type: differentiator, input: position, order: 2, length: 101, family: min-noise}
  jerk: {type: differentiator, input: position, order: 3, length: 251, family: min-noise}
  control: {type: zmq_sink, input: [position, velocity, acceleration, jerk], bind: "tcp://127.0.0.1:9872"}
