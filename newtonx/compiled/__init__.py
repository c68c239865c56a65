"""The Newton loop inside XLA, with its linear solves, its rules for derivatives, and the call back to the host."""
