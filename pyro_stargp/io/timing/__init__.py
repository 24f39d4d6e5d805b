"""Time axes of any calendar: their dates, steps, gaps and periods."""
