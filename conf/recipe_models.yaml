# What the recipes' own models need, and a user's model should not inherit.
monitor: val/loss
trainer:
  check_val_every_n_epoch: 5
