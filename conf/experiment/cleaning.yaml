# @package _global_
defaults:
  - override /data: mnist
  - override /hyperparameters: example_weights

data:
  train_size: 5000
  val_size: 5000
  test_size: 10000
  batch_size: 100
  wrong_labels: 0.5
model:
  _target_: lightning_drmad.recipes.classifiers.WeightedMLP
  sizes: [784, 300, 10]
  activation: ReLU
  optimizer:
    lr: 0.05
hyperparameters:
  weights:
    init: 0.75
# Short, so that the net does not learn the wrong labels by heart.
trainer:
  max_steps: 200
meta:
  patience: 10
figures:
  penalties: null
  cleaning:
    _target_: lightning_drmad.recipes.figures.cleaning
