"""Time zones. Times within a day are kept in UTC, so that steps are equal, and are shown in the user's zone."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from surrogate.data.time.calendars import show, show_all

LOCAL_ZONE = "local_time_zone"
"""The attribute of a time coordinate that is in UTC, which names the user's zone."""


def is_zone(name: str) -> bool:
    try:
        return bool(name) and pd.Timestamp(0, tz=name) is not None
    except (KeyError, ValueError, TypeError, OSError):
        return False


def may_be_clock_change(time: Any) -> bool:
    """Whether clocks are put back at such a time somewhere: by night, in either hemisphere's autumn."""
    if not isinstance(time, np.datetime64):
        return False
    stamp = pd.Timestamp(time)
    return stamp.month in (3, 4, 9, 10, 11) and stamp.hour in (23, 0, 1, 2, 3)


def to_local(times: NDArray[Any], zone: str) -> NDArray[Any]:
    """UTC as the zone's clocks show it. Without a zone, the times as they are."""
    return pd.DatetimeIndex(times, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy() if zone else times


def show_local(times: NDArray[Any], zone: str) -> list[str]:
    """Times in one format, in the zone and with its offset if there is one."""
    if not zone:
        return show_all(times)
    local = to_local(times, zone)
    offsets = (fixed_zone(seconds)[3:] or "+00:00" for seconds in (local - times) / np.timedelta64(1, "s"))
    texts = (text if " " in text else f"{text} 00:00" for text in show_all(local))
    return [text + offset for text, offset in zip(texts, offsets, strict=True)]


def show_time(time: Any, zone: str) -> str:
    return show_local(np.array([time]), zone)[0] if zone else show(time)


def zone_of(result: xr.Dataset | xr.DataArray) -> str:
    """The zone that `with_local_time` gave a result, or the empty string."""
    return result["time"].attrs.get(LOCAL_ZONE, "")


def with_local_time(result: xr.Dataset, zone: str) -> xr.Dataset:
    """NetCDF has no zones, so ``time`` stays in UTC and says so, and ``local_time`` stands beside it."""
    if not zone:
        return result
    return result.assign_coords(
        time=result["time"].assign_attrs({"long_name": "time in UTC", LOCAL_ZONE: zone}),
        local_time=("time", to_local(result["time"].values, zone), {"long_name": f"time in {zone}"}),
    )


def fixed_zone(seconds: float) -> str:
    return str(datetime.timezone(datetime.timedelta(seconds=float(seconds))))
