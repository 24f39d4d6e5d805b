"""Labelled observations as rows of a linear operator, and draws that are conditioned on them."""
