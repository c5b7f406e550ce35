"""The two ways in which rtemg fails. Each message names the cause and what to do about it."""


class InputError(ValueError):
    """A setting, file, array or name cannot be used. The command line exits with 2."""


class RunError(RuntimeError):
    """A run that had started could not go on. The command line exits with 1."""
