# Live velocity, acceleration and jerk of a robot arm.
#
#   pipeline run configs/robot.yaml                                  # SIMULATED data
#   pipeline run configs/robot.yaml --source recording.csv -o out.csv --plot out.png
#   pipeline run configs/robot.yaml --source tcp://127.0.0.1:5555    # your live feed
#   pipeline check configs/robot.yaml                                # noise, and a loop's margins
#
# `bandwidth` is the fastest motion, in Hz, that an output follows to within 10%. It means the same
# at any sample rate. Lower is quieter. Every kernel here is causal, so a control loop gets each
# estimate with no delay. `pipeline tune` finds a kernel for your own sensor and motion.
version: 1

blocks:
  arm:
    type: simulator
    rate: 1000
    process: sensor  # as a sensor's driver would be, so that the filters never delay a reading

  # Degree 2 follows an accelerating joint without bias.
  position:
    type: smoother
    input: arm
    family: min-noise
    degree: 2
    bandwidth: 20

  # The quietest kernel that is safe in a PD loop with this crossover, in Hz, on a joint that may
  # resonate from twice that up. Give your own, and `loop_delay` and `resonance` if you know them.
  velocity:
    type: differentiator
    input: arm
    order: 1
    crossover: 5
    low_rate: warn  # lets you try a sensor too slow for that loop; remove it before you close one

  # Each order multiplies the noise, and so needs a lower bandwidth. These two suit feed-forward
  # and monitoring, not fast feedback.
  acceleration:
    type: differentiator
    input: arm
    order: 2
    mode: causal
    family: min-noise
    bandwidth: 0.85

  jerk:
    type: differentiator
    input: arm
    order: 3
    mode: causal
    family: min-noise
    bandwidth: 0.6

  # One flat msgpack map for each sample. Watch it with `pipeline echo`, or with PlotJuggler.
  control:
    type: zmq_sink
    input: [position, velocity, acceleration, jerk]
    bind: tcp://127.0.0.1:9872
