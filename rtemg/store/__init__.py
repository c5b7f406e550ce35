"""The files of our own: the recording, the tables, references, exports and rig.toml."""
