defaults:
  - drmad_schema
  - _self_
  - trainer: default
  - data: noisy_digits
  - model: mlp
  - hyperparameters: l2
  - reverse: shortcut
  - meta/optimizer: null
  - logger: csv
  - experiment: noisy_pixels
  - override hydra/help: drmad
  - override hydra/job_logging: none

figures:
  penalties:
    _target_: lightning_drmad.recipes.figures.penalties

hydra:
  job:
    name: drmad
