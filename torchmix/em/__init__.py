"""The EM algorithm. `_hem` is one iteration, and `_loop` repeats it for a batch of starts."""
