"""The studies of Bo Li and K. Y. Michael Wong, one function per figure. See docs/paper.md."""
