_target_: lightning_drmad.SignDescent
lr: 0.07
