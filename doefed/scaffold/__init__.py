"""Making studies: invented profiles and equipment, and what a user's model already has."""
