"""Frequency bands as they are typed on the command line."""

from gaptune.errors import InputError
from gaptune.flows.schema import plausible_mhz, rising


def parse_band(text: str | None) -> tuple[float, float] | None:
    if text is None:
        return None
    try:
        low, high = map(float, text.split(":"))
    except ValueError:
        raise InputError(f"--band {text}: write two frequencies in MHz, such as 1400:2100.") from None
    return checked_band((low, high), f"--band {text}")


def checked_band(band_mhz: tuple[float, float], label: str) -> tuple[float, float]:
    """A band may start near zero, as for a low-pass filter, but must end at a plausible frequency."""
    try:
        if not band_mhz[0] >= 0:
            raise ValueError("the first value must be zero or more")
        low, high = rising((band_mhz[0], plausible_mhz(band_mhz[1])))
    except ValueError as error:
        raise InputError(f"{label}: {error}.") from None
    return max(low, high / 1000), high
