"""The smooth model of smooth planning, after Burgschweiger, Gnädig and Steinbach."""
