"""Reading masks, shapes and captions as class indices and text. `formats` has a module for each file format."""
