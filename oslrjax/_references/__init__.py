"""The kinds of reference that are not fitted to rows here, each in one file, and loading a fit."""
