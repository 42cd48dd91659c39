"""The library's exceptions and its warning category."""


class DrMADError(RuntimeError):
    """The error for a set-up, argument or file with which the library cannot give a right result.

    It is a `RuntimeError`, and its message names the cause and a remedy. Catch it to tell the library's refusals from
    errors in your own code.

    Example:
        >>> from lightning_drmad import L2, DrMADError
        >>> try:
        ...     L2(towards="one")
        ... except DrMADError as error:
        ...     print(error)
        towards must be 'zero' or 'first'; got 'one'.
    """


class DivergenceError(DrMADError):
    """The error for training, or its derivative, reaching a number that is not finite."""


class RanksApart(DrMADError):
    """The error for ranks that no longer make the same collective calls. Nothing can carry on after it."""


class DeviceFault(DrMADError):
    """The error for an assertion that has failed on a GPU. The process can run nothing more on that device."""


class NoLoss(Exception):
    """Raised when the training step gives no differentiable loss for a batch, as when it skips the batch."""


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. Only CUDA has a class of its own for that."""
    texts = ("out of memory", "can't allocate memory")
    return isinstance(error, MemoryError) or (isinstance(error, RuntimeError) and any(t in str(error) for t in texts))


def is_device_fault(error: BaseException) -> bool:
    return isinstance(error, DeviceFault) or any(
        text in str(error) for text in ("device-side assert", "illegal memory")
    )


def is_no_answer(error: Exception) -> bool:
    """Whether an error says nothing about the input that a check has tried on the user's code, and must be raised."""
    return is_out_of_memory(error) or isinstance(error, RanksApart) or is_device_fault(error)


class DrMADWarning(UserWarning):
    """The category of the library's warnings, such as that a hypergradient may be unreliable.

    The work goes on, but its result should be read with care. Filter on this category to silence such warnings, or to
    turn them into errors.

    Example:
        >>> import warnings
        >>> from lightning_drmad import DrMADWarning
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", DrMADWarning)  # a fit in this block stops at its first such warning
    """
