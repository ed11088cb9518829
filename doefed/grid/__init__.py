"""OpenDSS models and the batched load flow."""
