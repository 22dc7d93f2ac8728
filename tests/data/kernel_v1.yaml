# A slopeline kernel. Taps are newest first, and the estimate for sample n - lag is
# sum(taps[k] * x[n-k]) / 2**shift * rate**order.
version: 1
rate: 200.0
order: 1
lag: 0
kernel:
  shift: 2
  taps: [3, -2, -1]
channels:
  "elbow":
    shift: 1
    taps: [1, 0, -1]
