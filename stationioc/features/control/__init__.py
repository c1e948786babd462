"""Sequences of steps, and what runs them: commands, clocks, state machines and interlocks."""
