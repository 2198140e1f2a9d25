"""Learning from boxes, through the masks that the box paper (Niu 2021) generates from them."""
