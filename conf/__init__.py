"""Configs for the `drmad` command. Hydra needs this to be a package."""
