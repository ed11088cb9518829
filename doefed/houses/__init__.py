"""The households: thermal model, inverters, ranges and obedience to envelopes."""
