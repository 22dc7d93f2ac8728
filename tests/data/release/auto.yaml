blocks:
  rig: {type: file_source, path: rig.csv, columns: [x]}
  position: {type: smoother, input: rig, kernel: auto}
  velocity: {type: differentiator, input: rig, kernel: auto}
  out: {type: file_sink, input: [position, velocity], path: "-"}
