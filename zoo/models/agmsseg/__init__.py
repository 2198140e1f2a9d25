"""AGMSSeg-Net: one object from clicks and scribbles.

*Marks* are an int8 map: 1 where the user marked the object, -1 where the background, and 0 elsewhere.
"""
