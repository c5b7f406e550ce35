"""The figures of one pulse, from the clean samples in its windows."""
