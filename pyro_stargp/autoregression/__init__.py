"""From regressions to a triangular map between standard normals and fields."""
