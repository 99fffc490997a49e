"""Worker processes, and the pool that manages them."""
