"""Denoising files into files, for the command and for the dock's Apply to a folder."""
