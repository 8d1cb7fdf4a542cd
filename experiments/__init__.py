"""Studies and benchmarks. They use the public API of torchmix and nothing else."""
