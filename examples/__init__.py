"""Policies to start from. Each runs in lockstep on a simulated rig: `python -m examples.hold_torque`."""
