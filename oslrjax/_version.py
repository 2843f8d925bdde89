"""The one source of the version. CI fails unless it is above that of the last release."""

__version__ = "0.4.0"
