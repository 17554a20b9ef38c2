"""Readers of files and of objects in memory."""
