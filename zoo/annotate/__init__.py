"""Labelling by clicks: from the shell, and in a browser."""
