"""Tests and intervals for rows that come in units, such as users."""
