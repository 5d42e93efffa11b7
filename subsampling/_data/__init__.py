"""Sources, the formula encoder and the block runner."""
