"""From a context, such as the season, to one variable's transform and bounds."""
