"""The language in which models are written: signals, blocks, and a unit that wires its models together."""
