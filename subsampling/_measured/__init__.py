"""Two-phase sampling: columns that are known only for the drawn rows, and their proxies."""
