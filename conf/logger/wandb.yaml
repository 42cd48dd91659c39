_target_: lightning.pytorch.loggers.WandbLogger
save_dir: null  # the run folder
project: lightning-drmad
name: null
group: null  # in a sweep, the sweep's folder
offline: true  # needs no account; `wandb sync` uploads the run later
