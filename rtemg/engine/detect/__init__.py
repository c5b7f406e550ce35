"""When each stimulus came, and from which output."""
