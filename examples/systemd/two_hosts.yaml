# A sensor on one host, and the filters beside the controller on another.
#   robot: pipeline run two_hosts.yaml --only sensor
#   desk:  pipeline run two_hosts.yaml --only main
# Without --only it runs whole on one machine, and needs no keys.
processes:
  sensor: {key: sensor.key}
  main: {key: main.key, address: "tcp://192.0.2.2:7100"}  # the desk's own address goes here

status: tcp://127.0.0.1:9873

blocks:
  arm: {type: simulator, rate: 1000, process: sensor, timeout: 0.2}
  velocity: {type: differentiator, input: arm, length: 25, family: min-noise}
  control: {type: zmq_sink, input: velocity, bind: "tcp://127.0.0.1:9872"}
