"""The tables and events that users give."""
