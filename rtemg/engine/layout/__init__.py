"""Where artifact, M wave and reflex lie in a response."""
