"""The compiled pass through a series. Each lane holds one series; the formulas are those of `stage` and `law`."""
