"""Opening files, and joining several into one ensemble."""
