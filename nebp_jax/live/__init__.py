"""The live `Tracker`: one frame at a time, with late scans, saving, and adapting on the way."""
