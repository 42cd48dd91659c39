attribute:
  _target_: lightning_drmad.Attribute
  path: ???  # from the model to the number, such as hparams.kl_weight
  bounds: [null, null]
