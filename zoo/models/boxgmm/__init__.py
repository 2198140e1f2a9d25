"""Training from boxes, on masks that Gaussian mixtures make of them. Any segmenter can; `boxgmm` is the paper's."""
