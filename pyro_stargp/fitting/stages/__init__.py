"""Fitting a model whose regressions are the same at every time step."""
