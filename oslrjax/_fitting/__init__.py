"""Maximum likelihood: starts, optimisers, diagnosis, and the fit that results."""
