"""What each command takes. Nothing here imports JAX, so help and usage errors come at once."""
