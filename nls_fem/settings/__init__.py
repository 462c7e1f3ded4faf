"""Every setting, declared once, with its type and its place in a case file."""
