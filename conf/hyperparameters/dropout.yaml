dropout:
  _target_: lightning_drmad.DropoutRate
  modules: null
  init: null
