"""Tune thousands of hyperparameters of a Lightning model by gradient, with one callback."""

import lazy_loader

__version__ = "0.4.0"
# Each name in __init__.pyi is imported on first use, so that `drmad --help` starts without importing Lightning.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
