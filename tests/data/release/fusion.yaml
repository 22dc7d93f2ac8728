blocks:
  rig: {type: file_source, path: rig.csv, columns: [x, ax]}
  fused: {type: fusion, input: rig, position: x, acceleration: ax, bandwidth: 4}
  out: {type: file_sink, input: [fused], path: "-"}
