# @package _global_
# Section 4.1 as its authors ran it: weights z * exp(t), a fixed penalty on z, sign updates and a new split each step.
defaults:
  - override /data: mnist
  - override /model/optimizer: paper_sgd
  - override /hyperparameters: scale
  - override /meta/optimizer: sign

label: DrMAD, 2,000 steps
model:
  init_std: 0.049787  # exp(-3)
  optimizer:
    weight_decay: 0.036631  # the derivative of exp(-4) * z^2
trainer:
  max_steps: 2000
meta:
  resplit: true
  patience: null
comparisons:
  exact:
    label: exact, 2,000 steps
    reverse:
      _target_: lightning_drmad.Exact
  long:
    label: DrMAD, 20,000 steps
    trainer:
      max_steps: 20000
figures:
  penalties: null
  figure3:
    _target_: lightning_drmad.recipes.figures.values_and_errors
