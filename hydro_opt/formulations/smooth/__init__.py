"""The smooth model of operative planning, after Burgschweiger, Gnädig and Steinbach."""
