"""Dates, calendars and the time axis."""
