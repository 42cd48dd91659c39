_target_: lightning_drmad.MetaAdam
lr: 0.8
shrinkage: 0.2
