"""A fitted model at other times than those of training: their calendar, context and coordinates."""
