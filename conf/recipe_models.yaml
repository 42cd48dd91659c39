# What the recipes' own models need, and a user's model should not inherit.
monitor: val/loss
threads: 1  # on a busy machine, more threads make steps this small many times slower
trainer:
  check_val_every_n_epoch: 5
