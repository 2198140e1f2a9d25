"""The accuracy of a map against a reference."""
