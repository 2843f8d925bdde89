"""Power, sample size, designs with interim looks, and the monitoring of a running trial.

A `Plan` (plan.py) is a scenario with the test that will judge it. Each kind of test has a subclass
that approximates the distribution of its Z, from one patient's possible outcomes (quadrature.py).
The public functions search over plans, and return designs. A design with looks has `Boundaries`
(boundaries.py), which monitoring.py applies to each cut of a real trial's data.
"""

from .loading import load_design
from .look import Look
from .monitoring import MonitoredDesign
from .sequential_design import SequentialDesign, sequential
from .single_stage import Design, power, sample_size
from .two_stage_design import TwoStageDesign, two_stage
