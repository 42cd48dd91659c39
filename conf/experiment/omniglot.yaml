# @package _global_
# Section 4.3. The paper's long run is trainer.max_steps=2000 model.optimizer.lr=0.006.
defaults:
  - override /data: omniglot
  - override /model: multitask
  - override /hyperparameters: sharing

label: learned sharing
data:
  half_turn: true
model:
  optimizer:
    lr: 0.1
    weight_decay: 0.036631  # the derivative of exp(-4) * z^2
threads: null
trainer:
  max_steps: 50
  check_val_every_n_epoch: 25
meta:
  steps: 10
  patience: null
  resplit: true
  refit: true  # the authors test a net that is trained on all twelve drawings
  optimizer:
    # Adam would move all entries alike. This is the paper's rate of 0.2, on a loss summed over ten tasks.
    _target_: torch.optim.SGD
    lr: 1.0
    momentum: 0.5
comparisons:
  separate:
    label: no sharing
    hyperparameters:
      sharing:
        init: 0.0
    meta:
      steps: 0
  shared_bottom:
    label: shared bottom layer
    hyperparameters:
      sharing:
        init: 1.0
        params: layers.0
    meta:
      steps: 0
figures:
  penalties: null
  sharing:
    _target_: lightning_drmad.recipes.figures.sharing
