"""What every layer shares: settings, results, the stream of chunks, errors and the clock."""
