"""The smooth model of operative planning (Burgschweiger, Gnädig and Steinbach), with no integers."""
