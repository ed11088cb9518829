"""The HELICS runtime, messages and process supervision."""
