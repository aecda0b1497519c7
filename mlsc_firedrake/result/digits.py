"""Numbers as text, with only the digits that their errors leave known."""

from __future__ import annotations

import math

LEAST_RELATIVE_ERROR = 1e-15  # a double has no more digits
LEAST_RELATIVE_DEVIATION = 1e-10  # a standard deviation below this share of the mean is noise of the solvers
DEVIATION_RESOLUTION = 1e-3  # a standard deviation is shown with four digits at most


def _exponent(value: float) -> int:
    """Return the power of ten of the first digit."""
    return math.floor(math.log10(abs(value)))


def _rounded_up(value: float, exponent: int) -> float:
    unit = 10.0**exponent
    return math.ceil(value / unit) * unit


def known_digits(value: float, error: float, *, beside: float = 0.0) -> str:
    """Round at the error's first digit, or at its second after a 1. Use the notation of the number ``beside``."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.6g}"
    error = max(error, LEAST_RELATIVE_ERROR * abs(value))
    last_place = _exponent(error / 2)
    value = round(value, -last_place)
    if not value:
        return "0"
    size = max(abs(value), abs(beside))
    if 1e-4 <= size < 1e6:
        decimals = max(-last_place, 0)
        return f"{value:,.{decimals}f}"
    decimals = max(_exponent(value) - last_place, 0)
    return f"{value:.{decimals}e}"


def with_error(value: float, error: float) -> str:
    """Return "value ± error", with the error rounded up."""
    if not math.isfinite(error):
        return f"about {value:.2g}, with an error that is not known"
    error = max(error, LEAST_RELATIVE_ERROR * abs(value))
    last_place = _exponent(error / 2) if error else 0
    shown_error = _rounded_up(error, last_place)
    beside = value if last_place > -7 else 0.0  # a smaller error would be a long row of zeros
    return f"{known_digits(value, error)} ± {known_digits(shown_error, error, beside=beside)}"


def with_spare_digits(value: float, error: float) -> str:
    """Keep two digits more than the error leaves known, for a table that shows the error too."""
    if not math.isfinite(value):
        return "not known"
    if not math.isfinite(error):
        return f"about {value:.2g}"
    if not (value and error):
        return f"{value:.10g}"
    digits = _exponent(value) - _exponent(error) + 3
    digits = min(max(digits, 2), 16)
    return f"{value:.{digits}g}"


def deviation_error(variance: float, variance_error: float) -> float:
    """Return the error of a standard deviation, but no less than its last digit. It is NaN if that is not known."""
    if not math.isfinite(variance_error):
        return math.nan
    deviation = math.sqrt(variance)
    largest = math.sqrt(variance + variance_error)
    return max(largest - deviation, DEVIATION_RESOLUTION * deviation)


def deviation_text(mean: float, variance: float, variance_error: float) -> str:
    """Give a standard deviation with its error, or say why it has none."""
    if not math.isfinite(variance):
        return "not known"
    deviation = math.sqrt(variance)
    error = deviation_error(variance, variance_error)
    noise = LEAST_RELATIVE_DEVIATION * abs(mean)
    if math.isnan(error) and deviation <= noise:
        return "not known"
    largest = deviation + error
    if largest <= noise:
        return "0"
    if error > deviation:
        return f"under {_rounded_up(largest, _exponent(largest)):.1g}"
    return with_error(deviation, error)
