"""Running on JAX: precision, compiling, stored executables and threads."""
