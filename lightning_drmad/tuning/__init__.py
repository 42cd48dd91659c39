"""The callbacks and the mixin that users meet first, and the code that updates the hyperparameter values.

Each callback extends the one before: `Frozen` applies fixed values to a fit, `TuningCallback` adds an objective, and
`DrMAD` and `Online` take hypergradients, which are derivatives of that objective by the values.

    update/    the rules that turn a hypergradient into new values
    online/    tuning within one fit
    outer/     tuning over many fits: `MetaTrainer` and `HyperparameterServer`
"""
