"""Serial ports and what is plugged in, for sources and stimulators alike."""
