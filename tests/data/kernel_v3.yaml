# A slopeline kernel. Taps are newest first, and the estimate for sample n - lag is
# sum(taps[k] * x[n-k]) / 2**shift * rate**order.
version: 3
rate: 100.0
order: 1
lag: 0
lead: 0.01
kernel:
  shift: 1
  taps: [5, -8, 3]
