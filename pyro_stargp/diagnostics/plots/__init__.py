"""Plots of fields, scores, statistics and the insides of a model."""
