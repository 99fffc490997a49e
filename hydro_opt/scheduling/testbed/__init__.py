"""The slots in which links may switch."""
