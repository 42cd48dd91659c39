"""Measurements, run from the checkout.

`python -m benchmarks` compares test losses, on the families of tasks in `benchmarks.families`. The scripts beside it
measure other things, as `python -m benchmarks.NAME`.
"""
