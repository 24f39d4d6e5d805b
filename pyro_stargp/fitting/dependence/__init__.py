"""The dependence between standardised values, from data."""
