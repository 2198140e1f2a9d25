"""Interactive segmentation: selecting one object from clicks, scribbles and boxes.

Throughout, *marks* are an int8 map that is 1 where the user marked the object, -1 on background marks, and 0 elsewhere.
"""
