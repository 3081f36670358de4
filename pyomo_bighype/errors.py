"""The errors that the package raises."""


class BilevelError(Exception):
    """A model or an option that cannot be used. The message names it and says what to do."""


class OptionError(BilevelError, ValueError):
    """An option that is unknown, or outside its domain."""
