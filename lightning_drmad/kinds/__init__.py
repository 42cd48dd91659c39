"""The kinds of hyperparameter: what can be tuned, how each acts on training, and the derivative of that action.

Start with `kind.py`. This folder uses PyTorch, but not Lightning.
"""
