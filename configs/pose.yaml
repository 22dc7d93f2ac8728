# A drone's position, velocity and orientation now, from late motion capture and an IMU.
#
#   pipeline run configs/pose.yaml                                  # SIMULATED data
#   pipeline run configs/pose.yaml --source mocap=ros2:///pose --source imu=ros2:///imu
#
# `latency` is the longest that a pose takes to get here. See docs/pose.md for other channel names,
# units and mountings.
version: 1

blocks:
  mocap: {type: simulator, sensor: pose, rate: 100}
  imu: {type: simulator, sensor: imu, rate: 500}
  state:
    type: pose_fusion
    input: [mocap, imu]
    latency: 0.03
    uncertainty: true
  control: {type: zmq_sink, input: state, bind: "tcp://127.0.0.1:9872"}
