"""The exceptions and warnings that hydro-opt raises on purpose."""


class HydroOptError(Exception):
    """Base of every error that hydro-opt raises on purpose."""


class InputError(HydroOptError, ValueError):
    """A file or an argument is wrong. The message names the file, the place and the cause."""


class EngineError(HydroOptError):
    """The EPANET library is missing, crashed or stopped answering."""


class SavedElsewhereWarning(UserWarning):
    """The output folder could not take a result at the end. The message says where it is."""
