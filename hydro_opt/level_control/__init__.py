"""Level set-points: finding them, and proving them over weeks of uncertain demand."""
