"""What an output may give, whatever its policy asks. Nothing here does I/O or starts a thread.

Every command passes `gate.Gate`. It has a `Supervisor` for each output, which applies the tables in `rules`.
"""
