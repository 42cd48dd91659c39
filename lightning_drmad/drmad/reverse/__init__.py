"""Differentiates a training run with respect to its hyperparameters. This package uses torch, but not Lightning.

Start with method.py for the interfaces and adjoint.py for the loop. The methods that a user chooses from are in
exact.py, shortcut.py, implicit.py and paper.py. These terms are used throughout:

    objective       the validation figure that is being tuned
    hypergradient   the objective's derivative by a hyperparameter's values θ
    reverse pass    the walk from the last training step towards the first, which computes the hypergradients
    adjoint         the objective's derivative by the weights, at the step that the reverse pass has reached
    by_x            the objective's derivative by x, so `by_weights` is the adjoint
    pull back       turn the derivative by an operation's output into the derivatives by its inputs
"""
