"""Making labels with a model's help: objects from clicks, masks from boxes, and the folder that keeps them."""
