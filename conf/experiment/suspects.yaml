# @package _global_
# One fit of an unedited model on digits with a fifth of the labels wrong. The report shows the suspects.
defaults:
  - override /data: digits
  - override /hyperparameters: example_weights
  - override /model/optimizer: adam

tuner: online
data:
  train_size: 3000
  val_size: 1000
  shuffle: true
  wrong_labels: 0.2
model:
  sizes: [784, 300, 10]
  activation: ReLU
comparisons:
  plain:
    label: equal weights
    hyperparameters:
      weights:
        apply: false
figures:
  penalties: null
