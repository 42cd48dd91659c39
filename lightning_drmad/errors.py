"""What the library raises and warns with."""


class DrMADError(RuntimeError):
    """A set-up that cannot give a right hypergradient. The message names the cause and the remedy."""


class DivergenceError(DrMADError):
    """Training, or its derivative, reached a number that is not finite."""


class DrMADWarning(UserWarning):
    """A result that exists but should be read with care."""
