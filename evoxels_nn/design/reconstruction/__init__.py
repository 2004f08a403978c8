"""Volumes from sections: a 2D denoiser, sampled on the sections of all three axes at once."""
