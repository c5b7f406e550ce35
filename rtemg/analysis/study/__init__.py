"""A study: many files, each compared with its subject's baseline."""
