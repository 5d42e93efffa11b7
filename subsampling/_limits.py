"""The stated limits. Each is far above real use, and is checked before the costly work."""

from subsampling.exceptions import LimitError

MAX_COLUMNS = 5_000
MAX_LEVELS = 5_000
# A row of a multinomial model holds a matrix with a row and a column for each class.
MAX_CLASSES = 64
MAX_FORMULA_NESTING = 50
MAX_CSV_LINE_BYTES = 2**20


def check_column_count(count: int, where: str = "", remedy: str = "") -> None:
    if count > MAX_COLUMNS:
        raise LimitError(f"The design passes the limit of {MAX_COLUMNS:,} columns{where}.{remedy}")
