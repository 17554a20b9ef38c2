"""What marks a column or a dimension as the time: its name, and even steps."""

import re

import numpy as np
from numpy.typing import NDArray

from surrogate.data.io.series import stem

PARTS = {
    "year": "year years yr yy yyyy jahr annee année an año ano anno jaar",
    "month": "month months mo mon mm mth monat mois mes mese maand",
    "day": "day days dy dd da tag jour dia día giorno dag",
    "doy": "doy dayofyear yday jday julianday",
    "hour": "hour hours hr hh stunde heure hora",
    "minute": "minute minutes min mn mi mm",
    "second": "second seconds sec ss",
}
PART_OF = {name: part for part, names in reversed(PARTS.items()) for name in names.split()}
AGE = re.compile(r"age(ka|kyr|yr|ma)?(bp)?|(cal)?(year|yr|ka|kyr)s?bp")
TIME = re.compile(
    r"(valid|obs|model|sim|elapsed|unix|utc|local)?(time|date|datetime|timestamp)s?"
    r"(utc|gmt|local|s|ms|sec|seconds|min|minutes|h|hours|d|days|yr|years)?"
    r"|zeit|datum|temps|tiempo|tempo|fecha|tijd|(dec|decimal|frac)(year|date)|yearfrac|yyyymm(dd)?|m?jd"
)
INDEX = re.compile(r"|index|idx|unnamed\d*|row|rownames?|rowid|id|no|nr|record|level0")


def is_time_name(name: str) -> bool:
    return bool(TIME.fullmatch(stem(name))) or PART_OF.get(stem(name)) in ("year", "month", "day", "doy")


def is_regular(numbers: NDArray[np.float64]) -> bool:
    """Whether the numbers, in any order, are those of an evenly stepped record that lacks few rows."""
    gaps = np.diff(np.sort(numbers))
    if len(gaps) < 2 or np.isnan(gaps).any() or gaps.min() <= 0:
        return False
    ordered = abs(np.sign(np.diff(numbers)).sum()) == len(gaps)
    error = np.abs(gaps / np.median(gaps) - 1)
    if not ordered:
        return bool(np.mean(error < 1e-6) >= 0.9 and len(gaps) > 7)
    return bool(error.max() < 0.005 or (np.mean(error < 0.15) >= 0.8 and np.mean(error < 1e-6) > 0.3))
