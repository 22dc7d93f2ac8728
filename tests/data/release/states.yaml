blocks:
  rig: {type: file_source, path: rig.csv, columns: [x, turn, qw, qx, qy, qz]}
  turned: {type: unwrap, input: rig, period: 360, columns: [turn]}
  clean: {type: despike, input: turned, columns: [turn]}
  scaled: {type: scale, input: clean, gain: {turn: 0.5}, offset: {turn: 3}}
  tracked: {type: tracker, input: scaled, bandwidth: 8, order: 2, max_missing: 3, columns: [turn]}
  spin: {type: angular_velocity, input: rig, columns: [qw, qx, qy, qz]}
  out: {type: file_sink, input: [tracked, spin], path: "-"}
