blocks:
  arm:     {type: file_source, path: even.csv, rate: 200}
  turned:  {type: unwrap, input: arm, period: 360, columns: [turn]}
  picked:  {type: select, input: turned, columns: [elbow, turn]}
  clean:   {type: despike, input: picked}
  tracked: {type: tracker, input: clean, bandwidth: 20, order: 1}
  slow:    {type: resample, input: picked, rate: 200}
  out:     {type: file_sink, input: [tracked, slow], path: "-"}
