# @package _global_
defaults:
  - override /data: digits
  - override /model: cnn

data:
  shuffle: true
trainer:
  max_steps: 400
meta:
  steps: 10
