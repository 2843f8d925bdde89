"""From a published Kaplan-Meier curve to patient rows, or straight to a reference.

`reconstruct` (in `reconstruction.py`) inverts the estimator with the help of the numbers at risk.
`published_curve` (in `confidence_limits.py`) needs no rows, and takes the curve's error from its
confidence limits. Both start from points that were read off a figure, and are cleaned first.
"""

from .confidence_limits import published_curve
from .reconstruction import Reconstruction, reconstruct
