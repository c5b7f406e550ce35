"""How each wave differs from the fresh one at that dose."""
