l2:
  _target_: lightning_drmad.L2
  per: neuron
  init: 0.0025
  params: null
