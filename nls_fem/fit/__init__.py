"""The second stage: the most probable field, given what each sensor really read."""
