# Live velocity, acceleration and jerk of a robot arm.
#
#   pipeline run configs/robot.yaml                                  # SIMULATED data
#   pipeline run configs/robot.yaml --source recording.csv           # your recording
#   pipeline run configs/robot.yaml --source tcp://127.0.0.1:5555    # your live feed
#   pipeline check configs/robot.yaml                                # delay, noise and bandwidth
#
# Every kernel here is causal, so a control loop gets each estimate with no delay. They are of the
# min-noise family, because without a lag Holoborodko's own kernels hardly get quieter with length.
# Lengths count samples, and suit 1 kHz and motion below about 1 Hz. At a tenth of the rate each
# bandwidth is a tenth too: shorten the kernels, or let `pipeline tune` choose for your sensor.
version: 1

blocks:
  arm:
    type: simulator
    rate: 1000
    process: sensor  # as a sensor's driver would be, so that the filters never delay a reading

  # Degree 2 follows an accelerating joint without bias. It is short, because causal kernels
  # amplify the middle frequencies and the blocks after it multiply that.
  position:
    type: smoother
    input: arm
    family: min-noise
    length: 15
    degree: 2

  # The D term of a loop needs phase more than quiet: this is true to 11 Hz. More taps are quieter.
  velocity:
    type: differentiator
    input: position
    order: 1
    mode: causal
    family: min-noise
    length: 16

  # Each order multiplies the noise, and needs a longer window. These two lengths are near the
  # least error on the simulated arm. They suit feed-forward and monitoring, not fast feedback.
  acceleration:
    type: differentiator
    input: position
    order: 2
    mode: causal
    family: min-noise
    length: 112

  jerk:
    type: differentiator
    input: position
    order: 3
    mode: causal
    family: min-noise
    length: 224

  # One flat msgpack map for each sample. Watch it with `pipeline echo`, or with PlotJuggler.
  control:
    type: zmq_sink
    input: [position, velocity, acceleration, jerk]
    bind: tcp://127.0.0.1:9872
