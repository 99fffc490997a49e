"""What every command does round its search: the baseline, the replays and the outcome."""
