"""CRFAS (He et al. 2019): a GAN whose generator ends in a fully connected CRF."""
