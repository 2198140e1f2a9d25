"""Array kernels. Those that need numba are imported only when they run."""
