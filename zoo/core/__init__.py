"""What every layer needs and no torch is needed for: errors, files, settings and model info."""
