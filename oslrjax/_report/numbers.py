"""Each kind of number, written one way."""

import math


def shown(value: float) -> str:
    """Three significant digits, or all that come before the point."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "NR"
    decimals = 2 - math.floor(math.log10(abs(float(f"{value:.3g}")))) if value else 0
    return f"{value:.{max(decimals, 0)}f}" if decimals < 8 else f"{value:.2e}"


def shown_p(pvalue: float) -> str:
    return f"{pvalue:.4f}" if pvalue >= 0.001 else f"{pvalue:.1e}" if pvalue else "<1e-300"


def with_interval(estimate: float, low: float, high: float) -> str:
    if math.isnan(estimate) or (math.isnan(low) and math.isnan(high)):
        return shown(estimate)
    return f"{shown(estimate)} ({shown(low)} to {shown(high)})"
