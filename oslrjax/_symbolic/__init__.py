"""Reading and rewriting the traces (jaxprs) of functions. Only this package imports `jax.extend`.

A trace is evaluated in three ways. `simplify` runs it on symbolic terms, for speed and for accuracy
in the tails. `NumpyFunction` runs it as written, to check that. `compile_elementwise` turns the
derivatives of a likelihood into a few vectorised loops.
"""
