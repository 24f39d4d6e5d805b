"""Draws at places that were never seen, given the draws at those that were."""
