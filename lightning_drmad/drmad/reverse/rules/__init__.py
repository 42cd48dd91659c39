"""Optimizer rules: what one step of an optimizer does, written so that it can be differentiated."""
