"""From pulses to results, with no I/O: recruitment curves, bursts, paired pulses and the summary."""
