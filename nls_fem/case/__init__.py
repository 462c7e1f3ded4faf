"""Case files: their syntax, their expressions, and the objects that they describe."""
