"""Time, memory and compiled cost. Run these while nothing else uses the machine."""
