# @package _global_
defaults:
  - override /data: mnist
  - override /model/optimizer: paper_sgd

trainer:
  max_steps: 2000
hyperparameters:
  l2:
    init: 0.000912  # exp(-7)
