"""A cohort as an analysis takes it: its rows, its weights and its unit."""
