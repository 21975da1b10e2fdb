"""Quality and speed beside other denoisers."""
