"""Special functions that have derivatives of any order, in every argument, with all their digits.

`oslrjax.special` is the public face. A function is written once, on truncated Taylor series
(`jet.py`), and `lifting.py` makes it a function that JAX can transform. The incomplete gamma and
beta functions (`tails.py`) come from a continued fraction of fixed length (`fraction.py`), or from
Temme's expansion around the centre of large shapes (`uniform.py`). No loop waits for convergence,
so extreme arguments take no longer than ordinary ones.
"""

from .elementary import (
    log1mexp,
    log_inverse_cloglog,
    log_minus_log,
    mixture_cumulative_hazard,
    softplus,
    stable_divide,
    stable_exp1,
    stable_expm1,
    stable_log,
    stable_tanh,
)
from .lifting import SPECIAL_FUNCTION, Kernel, expand_kernel
from .log_gamma import betaln
from .normal import log_ndtr
from .ode import solve_ode
from .removable import expm1_ratio, log1p_ratio
from .tails import (
    genf_log_survival,
    gengamma_log_survival,
    log_beta_tails,
    log_beta_tails_of_logit,
    log_betainc,
    log_betaincc,
    log_gamma_tails,
    log_gammainc,
    log_gammaincc,
)
from .vectorised import VECTORISED, log_of_normal
