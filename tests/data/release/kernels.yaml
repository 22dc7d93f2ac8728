blocks:
  rig: {type: file_source, path: rig.csv, columns: [x]}
  band: {type: differentiator, input: rig, bandwidth: 0.8}
  notch: {type: differentiator, input: rig, length: 21, notch: 30, max_missing: 2}
  pass: {type: smoother, input: rig, bandwidth: [8, 20], mode: centered}
  ends: {type: differentiator, input: rig, order: 2, length: 11, lag: 3, boundary: fit, max_gap: 0.025}
  out: {type: file_sink, input: [band, notch, pass, ends], path: "-"}
