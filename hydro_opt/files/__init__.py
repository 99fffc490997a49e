"""Users' files in and out: models, studies, tariffs, schedules and the catalogue."""
