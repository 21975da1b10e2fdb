"""The block unfolding: overlapping blocks of pixels by all the frames.

Arrays in, arrays out: it knows no files or tiles. A block's left singular vectors are its
*footprints*, and a footprint's *course* is how strongly it shows in each frame. Frames may be
times, slices or bands.

The tuned constants come from simulated calcium movies of 600 to 3,000 frames at 1.5 to 25 photons,
and a simulated voltage movie. A comment gives what each gains on those.
"""
