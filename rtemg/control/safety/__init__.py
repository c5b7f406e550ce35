"""What an output may give, whatever its policy asks. Nothing here does I/O or starts a thread."""
