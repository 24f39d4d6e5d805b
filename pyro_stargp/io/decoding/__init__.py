"""What a file means by its numbers: dates, missing values, positions, units and directions."""
