l1:
  _target_: lightning_drmad.L1
  per: neuron
  init: 0.0001
  params: null
