"""XDF, the format of LabRecorder and of our own recordings."""
