"""Tables as people and spreadsheets save them: their encodings, cells, numbers and dates."""
