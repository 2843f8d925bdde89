"""Simulated studies: scenarios, the compiled engine, and grids with checkpoints."""
