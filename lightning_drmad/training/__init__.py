"""Applies hyperparameter values to a running fit, and runs the user's steps outside Lightning's loop."""
