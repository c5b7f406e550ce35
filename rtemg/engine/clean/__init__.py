"""Takes artifacts, their tails, hum and drift out of the signal."""
