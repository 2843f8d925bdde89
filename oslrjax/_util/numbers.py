"""Each kind of number, written one way."""

import math

DAYS_IN = {"hours": 1 / 24, "days": 1.0, "weeks": 7.0, "months": 365.25 / 12, "years": 365.25}
DAYS_IN |= {"minutes": 1 / 1440, "seconds": 1 / 86_400}


def shown(value: float, endless: str = "NR") -> str:
    """Three significant digits, or all that come before the point."""
    if not math.isfinite(value):
        return "-" if math.isnan(value) else "-" * int(value < 0 and endless != "NR") + endless
    decimals = 2 - math.floor(math.log10(abs(float(f"{value:.3g}")))) if value else 0
    return f"{value:.{max(decimals, 0)}f}" if decimals < 8 else f"{value:.2e}"


def shown_count(value: float) -> str:
    """Whole, unless weights made it otherwise."""
    return shown(value) if value % 1 else f"{value:.0f}"


def shown_p(pvalue: float) -> str:
    return "<0.0001" if pvalue < 1e-4 else f"{pvalue:.4f}"


def p_equals(pvalue: float) -> str:
    return f"p = {shown_p(pvalue)}".replace("= <", "< ")


def with_interval(estimate: float, low: float, high: float, endless: str = "NR") -> str:
    texts = [shown(x, endless) for x in (estimate, low, high)]
    # A known value has no interval, and nor has one whose limits are all beyond the data.
    alone = math.isnan(estimate) or texts[1:] == ["-", "-"] or math.isclose(low, high)
    return texts[0] if alone else "{} ({} to {})".format(*texts)
