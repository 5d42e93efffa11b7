"""The stated limits. Each is far above real use, and is checked before the costly work."""

MAX_COLUMNS = 5_000
MAX_LEVELS = 5_000
MAX_FORMULA_NESTING = 50
MAX_CSV_LINE_BYTES = 2**20
