"""Sizes past which torchmix refuses at once. docs/input.md lists them for users."""

DECOMPRESSED_BYTES = 8 * 2**30
COMPRESSION_RATIO = 500  # only checked past SMALL_BYTES; real tables stay below 50
SMALL_BYTES = 64 * 2**20
LINE_BYTES = 16 * 2**20
COLUMNS = 100_000
COMPONENTS = 1_000
DESIGN_COLUMNS = 2_000
PARAMETERS = 5_000_000
INFERENCE_PARAMETERS = 8_000
FORMULA_LENGTH = 5_000
