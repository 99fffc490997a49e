"""Choosing the cheapest pipe diameters from a catalogue."""
