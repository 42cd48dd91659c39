_target_: lightning_drmad.MetaAdam
lr: 1.0
shrinkage: 0.1
shared_scale: false
