"""What the methods that correct plans on EPANET's rig share: slots, tanks, zones and gauges."""
