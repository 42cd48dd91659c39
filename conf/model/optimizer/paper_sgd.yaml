# The paper's update, with rate 0.05 and a moving average of gradients, as torch writes it: lr = 0.05 * (1 - 0.9).
_target_: torch.optim.SGD
_partial_: true
lr: 0.005
momentum: 0.9
