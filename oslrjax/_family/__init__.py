"""From a declared cumulative hazard to everything that follows from it."""
