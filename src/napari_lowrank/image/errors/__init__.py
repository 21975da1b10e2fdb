"""How far a result is from the truth, found by denoising again with other noise."""
