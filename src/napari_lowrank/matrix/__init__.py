"""Singular value shrinkage of matrices, after Bigot, Deledalle and Féral."""
