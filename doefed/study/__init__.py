"""A study's keys, customers and inputs."""
