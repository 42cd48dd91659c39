# It multiplies the optimizer's own weight_decay, which must be above zero.
decay:
  _target_: lightning_drmad.WeightDecay
