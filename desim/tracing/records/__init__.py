"""What a trace has found, as plain data: totals, waits and stays."""
