"""What every reference is, and what is compared with one.

`Reference` is the public protocol. A test turns a trial into a `Contrast`, and the reference gives
that contrast's `Uncertainty`: its own sampling variance, and any further variance components.
"""
