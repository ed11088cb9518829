"""GTNET-SKT: point maps, the link to a rack, and its emulator."""
