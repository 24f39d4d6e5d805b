"""Fitting a stage's conditional laws: the mean, the noise and the chances of the atoms, for every site."""
