"""The kinds of entry in the history of an `Online` fit."""

from enum import Enum


class Event(Enum):
    """Each value is what an entry's "event" holds."""

    START = "start"
    #: A search for the learning rate.
    SEARCH = "search"
    #: A move of the values by their hypergradient.
    UPDATE = "update"
    #: A look that scores the examples.
    LOOK = "look"
    #: A comparison of the averaged weights with the raw ones. It gets an entry only if it fails.
    AVERAGE = "average"
    #: The finding that the weights are no longer finite, which ends the tuning.
    RUIN = "ruin"
    END = "end"
