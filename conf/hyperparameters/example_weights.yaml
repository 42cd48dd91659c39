weights:
  _target_: lightning_drmad.ExampleWeights
  init: 0.5
