"""The derivative of a training run. Imports torch only."""
