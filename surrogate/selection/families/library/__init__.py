"""Sums of terms."""
