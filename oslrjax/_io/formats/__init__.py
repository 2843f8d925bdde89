"""The readers of each format. They know nothing of cohorts, and `files.py` chooses among them."""
