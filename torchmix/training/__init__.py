"""Finding a good optimum: starts, races and moves; mini-batches and checkpoints."""
