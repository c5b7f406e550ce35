"""A module for each format, or a folder with a `reader`. Each has `open_file(path) -> Contents`."""
