blocks:
  arm:      {type: file_source, path: even.csv, rate: 200, columns: [elbow, counts]}
  position: {type: smoother, input: arm, family: min-noise, length: 7, degree: 2}
  velocity: {type: differentiator, input: position, family: min-noise, length: 8}
  jerk:     {type: differentiator, input: position, order: 3, mode: centered, length: 9}
  own:      {type: fir, input: arm, taps: [1, 2, 1], denominator: 4, lag: 1}
  out:      {type: file_sink, input: [position, velocity, jerk, own], path: "-"}
