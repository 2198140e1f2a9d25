"""Reading labels, with one file for each kind."""
