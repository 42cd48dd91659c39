"""The rules that turn hypergradients into new hyperparameter values. Nothing here depends on Lightning."""
