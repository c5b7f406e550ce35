"""Policies say what stimulation is wanted. The supervisor decides how much of it is given.

None of them holds force: an M wave can recover, or even grow, while the muscle stays weak.
"""
