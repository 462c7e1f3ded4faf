"""Experiments on paper: simulate what sensors would read, and choose where to put them."""
