"""Schedules as files and tables: ours written, and anyone's read."""

from hydro_opt.files.schedule_file.reader import read_schedule
from hydro_opt.files.schedule_file.writer import schedule_rows, schedule_table, write_schedule

__all__ = ["read_schedule", "schedule_rows", "schedule_table", "write_schedule"]
