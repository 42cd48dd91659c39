# @package _global_
# Section 4.2, in the authors' form.
defaults:
  - figure3
  - _self_

label: server, 5 clients
data:
  train_size: 30000
  val_size: 5000
  test_size: 5000
meta:
  steps: 20
  resplit: false
server:
  clients: 5
  client_size: 12000
comparisons:
  exact: null
  long: null
  single:
    label: one model
    server:
      clients: 0
figures:
  figure3: null
  figure4:
    _target_: lightning_drmad.recipes.figures.values_and_errors
