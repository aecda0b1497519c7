"""Numbers as text, with only the digits that their errors leave known."""

from __future__ import annotations

import math

RELATIVE_ROUND_OFF = 1e-15
NOISE = 1e-10  # of the mean: a smaller deviation is none
MOST_DIGITS = 4  # of a standard deviation


def known(value: float, error: float, beside: float = 0.0) -> str:
    """Round at the error's first digit, or at its second after a 1. The notation is that of the number ``beside``."""
    if not (math.isfinite(value) and math.isfinite(error) and error > 0):
        return f"{value:.6g}"
    place = math.floor(math.log10(max(error, RELATIVE_ROUND_OFF * abs(value)) / 2))
    value = round(value, -place)
    if not value:
        return "0"
    if 1e-4 <= max(abs(value), abs(beside)) < 1e6:
        return f"{value:,.{max(-place, 0)}f}"
    decimals = math.floor(math.log10(abs(value))) - place
    return f"{value:.{max(decimals, 0)}e}"


def with_error(value: float, error: float) -> str:
    if not math.isfinite(error):
        return f"about {value:.2g}, with an error that is not known"
    error = max(error, RELATIVE_ROUND_OFF * abs(value))
    unit = 10.0 ** math.floor(math.log10(error / 2)) if error else 1.0
    rounded_up = math.ceil(error / unit) * unit
    return f"{known(value, error)} ± {known(rounded_up, error, value * (unit > 1e-7))}"


def rounded(value: float, error: float) -> str:
    """Keep two digits more than the error leaves known. It is for a table that shows the error too."""
    if not math.isfinite(value):
        return "not known"
    if not math.isfinite(error):
        return f"about {value:.2g}"
    if not (value and error):
        return f"{value:.10g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 3
    return f"{value:.{min(16, max(2, digits))}g}"


def deviation_error(variance: float, variance_error: float) -> float:
    """Return the error of a standard deviation, but no less than its last digit. It is NaN if that is not known."""
    deviation = math.sqrt(variance)
    if not math.isfinite(variance_error):
        return math.nan
    return max(math.sqrt(variance + variance_error) - deviation, deviation * 10.0 ** (1 - MOST_DIGITS))


def deviation_text(mean: float, variance: float, variance_error: float) -> str:
    """Give a standard deviation with its error, or say why it has none."""
    if not math.isfinite(variance):
        return "not known"
    deviation = math.sqrt(variance)
    error = deviation_error(variance, variance_error)
    noise = NOISE * abs(mean)
    if math.isnan(error):
        return "not known" if deviation <= noise else with_error(deviation, error)
    if deviation + error <= noise:
        return "0"
    if error > deviation:
        unit = 10.0 ** math.floor(math.log10(deviation + error))
        return f"under {math.ceil((deviation + error) / unit) * unit:.1g}"
    return with_error(deviation, error)
