# @package _global_
# The groups' defaults are this experiment, so `model=` and `data=` can replace them with nothing left over.
{}
