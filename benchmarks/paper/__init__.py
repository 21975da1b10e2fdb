"""The experiments of section 5 of the paper, and the measurements behind each departure."""
