"""SCAttNet: channel and spatial attention on the last feature map (Li et al.)."""
