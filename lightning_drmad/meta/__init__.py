"""The outer loop, which tunes over many fits and updates the values between them.

One fit with its hypergradient and update is a meta-step, or just a step in this folder. Step 0 trains with the untuned
values. A last, closing fit repeats the best step, and leaves the trained model and the Trainer's files.

`MetaTrainer` and `HyperparameterServer` each build a `Job`, which knows how to run the fits of one step. Their base
class `OuterLoop` then drives a `TuningRun`, which takes the steps and keeps their outcome in a `TuningState`.
"""
