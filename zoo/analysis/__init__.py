"""Analysis of class maps: extraction of vector features, zonal statistics and accuracy assessment."""
