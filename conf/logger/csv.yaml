_target_: lightning.pytorch.loggers.CSVLogger
save_dir: null  # the run folder
name: csv
flush_logs_every_n_steps: 100000  # it is flushed after each fit
