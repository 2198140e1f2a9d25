"""Labelling with clicks and boxes: `zoo annotate` in a browser, and `zoo select` and `zoo masks` in the shell."""
