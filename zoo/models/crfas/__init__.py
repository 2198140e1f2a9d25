"""CRFAS: a GAN whose generator ends in a fully connected CRF."""
