"""From coarse fields to fine ones: predictors, conservation, and draws at new places."""
