"""What every command does round its search: the baseline, easing, and the outcome."""
