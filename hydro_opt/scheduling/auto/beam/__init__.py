"""Dynamic programming over tank levels, period by period, for networks with few decisions."""
