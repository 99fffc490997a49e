"""Tables as people and spreadsheets save them: the one reader behind tariffs and schedules."""
