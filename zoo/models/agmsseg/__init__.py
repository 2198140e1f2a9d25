"""AGMSSeg-Net (Li et al. 2020): interactive segmentation from clicks and scribbles."""
