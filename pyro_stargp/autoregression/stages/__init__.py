"""Maps whose regressions are the same at every time step: one stage for each variable, on a stencil stored once."""
