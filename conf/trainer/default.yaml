_target_: lightning.pytorch.Trainer
# With neither set, a fit takes 1,000 steps.
max_steps: null
max_epochs: null
accelerator: auto
strategy: auto
devices: 1
num_nodes: 1
precision: 32-true
accumulate_grad_batches: 1
gradient_clip_val: null
check_val_every_n_epoch: 1
num_sanity_val_steps: 0
log_every_n_steps: 50
enable_checkpointing: false
logger: false
callbacks: null
