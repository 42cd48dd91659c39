_target_: lightning_drmad.Implicit
iterations: 10
batches: 4
