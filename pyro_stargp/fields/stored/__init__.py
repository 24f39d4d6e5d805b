"""How arrays and layouts lie in a model file."""
