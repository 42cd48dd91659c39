"""The parts of the `drmad` command, a Hydra app that builds a tuning job from a config and writes its results.

The entry point is `lightning_drmad/cli.py`. Start with `run_job.py` and `tune.py`.
"""
