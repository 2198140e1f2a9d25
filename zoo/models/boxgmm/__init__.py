"""The box paper (Niu 2021): RefineNet, trained on masks that Gaussian mixtures generate from boxes."""
