"""Numbers in words."""

import math

MEANINGS = {
    "polarization": "the mean squared distance of opinions from neutral",
    "engagement": "the mean product of an opinion and its recommendation",
}


def percent(fraction: float) -> str:
    """Two significant digits, and never 0% for what is not zero."""
    size = 100 * abs(fraction)
    if 99.5 <= size < 100:
        return "over 99%"
    return "under 0.01%" if size < 0.01 else f"{size:,.0f}%" if size >= 10 else f"{size:.2g}%"


def change(before: float, after: float, noun: str) -> str:
    """As in `lowers polarization by 40%`."""
    if abs(after - before) <= 1e-4 * abs(before) + 1e-12:
        return f"leaves {noun} unchanged"
    verb = "lowers" if after < before else "raises"
    if before <= 1e-12 or after < 0:
        return f"{verb} {noun} to {number(after)}"
    return f"{verb} {noun} by {percent(after / before - 1)}"


def against(ratio: float, other: str) -> str:
    """As in `2.4% more than the best gain`."""
    if ratio >= 2:
        return f"{ratio:,.1f} times as much as {other}"
    if abs(ratio - 1) < 1e-9:
        return f"the same as {other}"
    return f"{percent(ratio - 1)} {'more' if ratio > 1 else 'less'} than {other}"


def excess(ratio: float) -> str:
    if ratio >= 2:
        return f"{ratio:,.1f}×"
    return percent(0) if abs(ratio - 1) < 1e-4 else f"{'+' if ratio > 1 else '−'}{percent(ratio - 1)}"


def at_most(ratio: float) -> str:
    """A proved ratio, rounded up so that it stays true."""
    return f"≤{math.ceil(1e4 * ratio) / 1e4:.4f}×" if math.isfinite(1e4 * ratio) else "-"


def share_above(ratio: float) -> str:
    """How far a proved ratio is above 1, rounded up to two digits."""
    size = max(100 * (ratio - 1), 0.01)
    step = 10 ** (math.floor(math.log10(size)) - 1)
    return f"{math.ceil(size / step) * step:,g}%"


def rounded_down(value: float, digits: int) -> str:
    """A lower bound, so that it stays true."""
    step = 10.0 ** min(math.floor(math.log10(abs(value) or 1)) + 1 - digits, 0)
    return number(math.floor(value / step) * step, digits)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float, digits: int = 3) -> str:
    size = abs(value)
    return ("−" if value < 0 else "") + (
        f"{size:,.0f}" if round(size) >= 10**digits else f"{size:.{digits}g}"
    )
