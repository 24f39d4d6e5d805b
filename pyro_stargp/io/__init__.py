"""Files and CF conventions, to and from labelled tables."""
