"""Power, sample size and two-stage designs."""
