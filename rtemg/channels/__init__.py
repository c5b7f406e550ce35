"""What each channel is: names, units and roles, for files and live sources alike."""
