"""A fit as a job: run folder, checkpoints, resuming, Lightning, TensorBoard and processes."""
