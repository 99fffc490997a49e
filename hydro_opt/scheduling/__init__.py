"""The scheduling methods, and the loop that replays what they propose."""
