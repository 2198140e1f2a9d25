"""Training losses for each kind of supervision: masks, sets of classes, boxes, and a teacher."""
