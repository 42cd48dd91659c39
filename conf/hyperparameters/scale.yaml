scale:
  _target_: lightning_drmad.Scale
  per: neuron
  init: 1.2214  # exp(0.2)
  params: null
