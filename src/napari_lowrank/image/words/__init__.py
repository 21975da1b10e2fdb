"""A run in words: the lines that the dock and the command show, and a paragraph for a paper."""
