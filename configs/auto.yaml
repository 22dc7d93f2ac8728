# Live velocity and acceleration, with no number to choose.
#
#   pipeline run configs/auto.yaml                                  # SIMULATED data
#   pipeline run configs/auto.yaml --source tcp://127.0.0.1:5555    # your live feed
#
# Each channel starts on a wideband kernel, which is then refitted from its recent past. If the
# velocity closes a loop, say so: --set velocity.crossover=HZ
version: 1

blocks:
  arm: {type: simulator}
  position: {type: smoother, input: arm, kernel: auto}
  velocity: {type: differentiator, input: arm, kernel: auto}
  acceleration: {type: differentiator, input: arm, order: 2, kernel: auto}
  control:
    type: zmq_sink
    input: [position, velocity, acceleration]
    bind: tcp://127.0.0.1:9872
