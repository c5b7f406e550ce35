"""Makes the weights of the layout network from simulated responses. docs/engine.md has the command."""
