sharing:
  _target_: lightning_drmad.Sharing
  init: 0.5
  params: null
