"""Array operations without layers or files: boxes, distances, mixtures, upsampling and the CRF's lattice."""
