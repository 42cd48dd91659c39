"""The validation objective as a differentiable function of the weights, and the checks on it."""
