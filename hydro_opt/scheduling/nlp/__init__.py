"""The method of Burgschweiger, Gnädig and Steinbach: one smooth program for a large network."""
