"""Speed, memory, precision and coverage, beside peers. Run `python -m benchmarks`."""
