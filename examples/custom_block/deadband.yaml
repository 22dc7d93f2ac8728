# `type: module:Class` finds deadband.py beside this file. The block's Settings are its keys.
blocks:
  arm:      {type: simulator, joints: 2, duration: 1}
  velocity: {type: differentiator, input: arm, family: min-noise, length: 32}
  calm:     {type: "deadband:Deadband", input: velocity, width: 0.2}
  print:    {type: file_sink, input: [velocity, calm], path: "-"}
