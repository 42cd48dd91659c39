"""Applies hyperparameter values to a running fit, and runs the user's steps outside Lightning's loop.

Start with `injection`, which wraps the training step and the optimizer step, and `sandbox`, which runs steps without
affecting the fit. `feed` and `loaders` record which examples each batch holds.
"""
