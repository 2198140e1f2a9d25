"""Selecting one object from clicks and scribbles."""
