"""Margins, from data."""
