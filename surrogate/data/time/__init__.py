"""Calendars, zones and the time axis, whatever the times were read from."""
