"""The values that data leave hidden, under a map's Gaussian approximation: gaps, depths behind atoms, unseen cells."""
