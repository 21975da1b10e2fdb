"""Band and patch unfoldings of images, and the pipeline that runs them tile by tile."""
