"""Time stepping from an initial field, and the flux that it sends through the wall."""
