"""What each command takes, as a dataclass whose docstring is the command's help.

Nothing here imports JAX or NumPy, so help and usage errors come at once. The help is the flags'
only documentation.
"""
