"""BIDS-EMG: a recording as raw data, and its results as a derivative."""
