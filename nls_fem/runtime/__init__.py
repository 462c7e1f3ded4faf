"""Ranks, memory, libraries and text files: what any part may need of the machine."""
