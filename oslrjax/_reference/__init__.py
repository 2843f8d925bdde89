"""References that are not fitted here: saved, published, non-parametric and matched ones."""
