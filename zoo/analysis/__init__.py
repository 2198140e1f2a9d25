"""From maps to answers: objects, lines, the areas in zones, and accuracy."""
