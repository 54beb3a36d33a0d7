"""The exceptions. Each is raised on every rank at once."""


class CollectiveError(Exception):
    """An error that all ranks raise together, so that none is left waiting."""


class InputError(CollectiveError, ValueError):
    """The input, an option or a file is wrong. The message names the cause."""


class StorageError(CollectiveError, OSError):
    """A result or checkpoint could not be written. The earlier one is intact."""
