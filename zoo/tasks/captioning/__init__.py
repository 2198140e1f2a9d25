"""Captioning: describing a scene in words, with a mask for each noun."""
